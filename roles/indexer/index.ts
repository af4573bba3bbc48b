import { keepRotating } from '../../core/coordination/generations.ts';
import { type GuestSeat, type Host, sitBeside } from '../../core/coordination/guest.ts';
import { keepingOf } from '../../core/coordination/history/keeping.ts';
import { servePruning } from '../../core/coordination/history/pruning.ts';
import { Steward } from '../../core/coordination/history/steward.ts';
import { takeSeat } from '../../core/coordination/seat.ts';
import { KeyReader } from '../../core/keys/key-reader.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { listen } from '../../core/node/http.ts';
import type { Node } from '../../core/node/node.ts';
import { createApi } from './api/server.ts';
import type { IndexerConfig } from './config.ts';
import { serveConsultations } from './consultation.ts';
import { FencedWrites } from './follow/fenced.ts';
import { HostFeed } from './follow/host-feed.ts';
import { WitnessFeed } from './follow/witness-feed.ts';
import { Indexing } from './indexing.ts';
import { Library } from './library.ts';

export interface StartOptions {
  /** An executor in this process. Without one, the directory must have joined a circle as an indexer. */
  host?: Host;
  reindex?: boolean;
}

/** Starts an indexer, which stops when the node closes. */
export async function start(
  node: Node,
  config: IndexerConfig,
  { host, reindex }: StartOptions = {},
): Promise<{ url: string }> {
  if (host) return startOn(node, config, { ...host, ...(await sitBeside(node, host)) }, reindex);
  const seat = await takeSeat(node, 'indexer', config);
  const secret = seat.membership.reader;
  if (secret)
    return startOn(node, config, { ...seat, secret, rotations: () => seat.membership.rotations }, reindex);
  throw new FreeholdError(
    'KEY_UNAVAILABLE',
    "This node's invite did not carry a key to read runs with. Join again.",
  );
}

export async function startOn(
  node: Node,
  config: IndexerConfig,
  seat: GuestSeat & Pick<Host, 'secret' | 'rotations'> & Partial<Pick<Host, 'ownRuns'>>,
  rebuild = false,
): Promise<{ url: string }> {
  const { circle, archive, ownRuns } = seat;
  const reader = new KeyReader(seat.secret);
  keepRotating(reader, circle, seat.rotations);
  const indexing = await Indexing.open({ ...seat, node, reader, key: seat.keys.storeKey }, { rebuild });

  const fenced = new FencedWrites(circle, archive);
  const witnesses = new WitnessFeed({
    circle,
    archive,
    fenced,
    keeping: keepingOf(config.history, seat.blobs, circle.clock),
  });
  const feeds = [witnesses, ...(ownRuns ? [new HostFeed({ circle, archive, ownRuns })] : [])];
  const library = new Library({ circle, indexing, feeds });
  for (const feed of feeds) feed.start();
  serveConsultations(circle, library);
  circle.serve('ping', () => ({ isReady: !node.health.problem, generation: null }));
  const steward = new Steward(
    { ...seat, history: config.history, blobs: ownRuns ? undefined : seat.blobs },
    {
      catchUp: () => library.catchUp(),
      async forget({
        signed: {
          header: { runId },
        },
      }) {
        witnesses.forget(runId);
        await Promise.all([fenced.forget(runId), indexing.forget(runId)]);
      },
    },
  ).start();
  servePruning(circle, steward, ownRuns ? 'pruneGuest' : 'prune');
  // Ahead of the index, which its loops keep busy.
  node.onClose(() => circle.close());

  const server = await createApi(
    { ...seat, node, reader, indexing, library, fenced, witnesses },
    config.indexer.origins,
    steward,
  );
  node.onClose(() => server.close());
  const url = await listen(server, node, config.indexer.host, config.indexer.port);
  node.log.info({ url, data: node.data.path, reads: reader.reach }, 'The indexer is ready.');
  return { url };
}
