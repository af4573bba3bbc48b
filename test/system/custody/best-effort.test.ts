import { randomBytes } from 'node:crypto';
import { createRequire } from 'node:module';
import { expect, onTestFinished, test } from 'vitest';
import { startBootstrap } from '../../../core/node/swarm/index.ts';
import { openMemberDht } from '../../../core/node/swarm/dht.ts';
import { formatHostPort } from '../../../core/node/network.ts';
import { start } from '../../../roles/blindpeer/index.ts';
import { testNode } from '../../core/node/test-node.ts';
import { quietConfig } from '../../support/local-circle.ts';
import { scratch } from '../../support/scratch.ts';
import { until } from '../../support/terminal.ts';

const require = createRequire(import.meta.url);
const [BlindPeering, Corestore] = [require('blind-peering'), require('corestore')];
const PLACE = { network: 'private', host: '127.0.0.1', port: 0 } as const;

async function bestEffortTier() {
  const bootstrap = await startBootstrap(PLACE);
  onTestFinished(() => bootstrap.close());
  const config = quietConfig({
    swarm: { bootstrap: [formatHostPort(bootstrap.address)] },
    blindpeer: { best_effort_mb: 1 },
  });
  const { key, peer } = (await start(await testNode(), config)).bestEffort!;
  await peer.listen();
  async function client() {
    const [dht, store] = [await openMemberDht(PLACE, [bootstrap.address], 0), new Corestore(scratch())];
    const peering = new BlindPeering(dht, store, { keys: [key] });
    const close = async () => void (await peering.close(), await dht.destroy(), await store.close());
    onTestFinished(close);
    return { store, peering, close };
  }
  return { peer: peer as any, client };
}

test('a stock client leaves a core, and another reads it once the first has gone', async () => {
  const { client } = await bestEffortTier();
  const [writer, reader] = [await client(), await client()];
  const core = writer.store.get({ name: 'diary' });
  await core.append(['one', 'two']);
  await writer.peering.addCore(core);
  await until(() => core.remoteContiguousLength === 2);
  await writer.close();

  const replica = reader.store.get({ key: core.key });
  await reader.peering.addCore(replica);
  expect(String(await replica.get(1))).toBe('two');
});

test('the same core added a thousand times keeps the open sessions flat', async () => {
  const { peer, client } = await bestEffortTier();
  const { store, peering } = await client();
  const core = store.get({ name: 'diary' });
  await core.append(randomBytes(100));
  await peering.addCore(core);
  await until(() => core.remoteContiguousLength === 1);

  const held = peer.store.get({ key: core.key });
  await held.ready();
  const [before, received] = [held.sessions.length, peer.stats.coresAdded];
  const [{ channel }] = peering.blindPeers.values();
  // A length that it does not have yet makes it take the core up each time.
  for (let count = 0; count < 1000; count++)
    channel.addCores({ referrer: null, priority: 0, announce: false, cores: [{ key: core.key, length: 2 }] });
  await until(() => peer.stats.coresAdded >= received + 1000);
  await peer.flush();
  expect(held.sessions.length).toBe(before);
  await held.close();
});
