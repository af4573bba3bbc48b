// One of the two members between which the crossover benchmark moves payloads.
import { randomBytes } from 'node:crypto';
import type Hypercore from 'hypercore';
import type { SecretStream } from 'hyperdht';
import { BlobStore } from '../core/blobs/blob-store.ts';
import { exchangeBlobs } from '../core/blobs/exchange.ts';
import { Store } from '../core/journal/store.ts';
import type { HostPort } from '../core/node/network.ts';
import { openNode } from '../core/node/node.ts';
import { type DhtPlace, openMemberDht } from '../core/node/swarm/dht.ts';
import { openSwarm } from '../core/node/swarm/index.ts';
import { fromHex, fromUtf8, NO_BYTES, toHex, toUtf8 } from '../core/protocol/bytes.ts';
import { type KeyPair, keyPairFromSeed } from '../core/protocol/signature.ts';

/** As Hyperblobs cuts a payload. */
const BLOCK_BYTES = 64 * 1024;
const CALL_DEADLINE_MS = 120_000;
const LOOPBACK: DhtPlace = { network: 'private', host: '127.0.0.1', port: 0 };

export interface Setup {
  role: 'sender' | 'receiver';
  data: string;
  bootstrap: HostPort;
  /** In hex. Both members derive every key from it. */
  secret: string;
}

export interface Trial {
  as: 'blob' | 'blocks';
  bytes: number;
}

/** Freehold itself does not use Hypercore's replication. */
interface Replicating extends Hypercore {
  replicate(connection: SecretStream): unknown;
  download(range: { start: number; end: number }): { done(): Promise<void> };
}

const setup = JSON.parse(process.argv[2] ?? '') as Setup;
const secret = fromHex(setup.secret);
const derive = (index: number): KeyPair => keyPairFromSeed(secret.map((byte) => byte ^ index));
const keys = { sender: derive(1), receiver: derive(2), writer: derive(3), replica: derive(4) };
const other = toHex(keys[setup.role === 'sender' ? 'receiver' : 'sender'].publicKey);

const node = await openNode(setup.data, { log_level: 'warn', min_free_mb: 0 }, setup.role);
const store = await Store.open(node, secret);
const core = (await store.openCore({ signer: keys.writer.publicKey }, secret)) as Replicating;
const blobs = await BlobStore.open(node);
const bootstrap = [setup.bootstrap];
const swarm = await openSwarm(node, {
  ...LOOPBACK,
  bootstrap,
  keyPair: keys[setup.role],
  admissionKey: secret,
});
const connected = new Promise((resolve) => swarm.onChange(resolve));
exchangeBlobs(node, blobs, {
  tunnels: swarm,
  members: () => swarm.connected(),
  isMember: (peer) => peer === other,
});
// The core has a Noise connection of its own. Inside a tunnel its blocks would be encrypted twice.
const dht = await openMemberDht(LOOPBACK, bootstrap, 0);

async function receive(): Promise<void> {
  let start = 0;
  swarm.serve('blob', (from, infohash) => blobs.hold(infohash, from).then(() => NO_BYTES));
  swarm.serve('blocks', async (_from, length) => {
    const end = Number(fromUtf8(length));
    await core.download({ start, end }).done();
    await store.sync();
    start = end;
    return NO_BYTES;
  });
  await dht
    .createServer({ shareLocalAddress: false }, (connection) => void core.replicate(connection))
    .listen(keys.replica);
}

/** Either way the payload is synced here, announced, pulled and synced there, and acknowledged. */
async function time({ as, bytes }: Trial): Promise<number> {
  const payload = randomBytes(bytes);
  const began = performance.now();
  const announcement = as === 'blob' ? await blobs.put(payload) : await append(payload);
  await swarm.call(other, as, announcement, CALL_DEADLINE_MS);
  return performance.now() - began;
}

async function append(payload: Uint8Array): Promise<Uint8Array> {
  const blocks = Array.from({ length: Math.ceil(payload.length / BLOCK_BYTES) }, (_, index) =>
    payload.subarray(index * BLOCK_BYTES, (index + 1) * BLOCK_BYTES),
  );
  await store.append(core, blocks, keys.writer);
  return toUtf8(String(core.length));
}

async function send(): Promise<void> {
  swarm.keepConnected([other]);
  const connection = dht.connect(keys.replica.publicKey, {
    keyPair: keys.writer,
    relayAddresses: [],
    localConnection: false,
  });
  core.replicate(connection);
  await Promise.all([connected, connection.opened]);
  process.on('message', (trial: Trial) => void time(trial).then((ms) => process.send?.(ms)));
}

process.on('disconnect', () => process.exit());
await (setup.role === 'sender' ? send() : receive());
process.send?.('ready');
