// One end of a transfer between the stock `blind-peering` client and the stock `blind-peer`.
import { randomBytes } from 'node:crypto';
import { createRequire } from 'node:module';
import { setTimeout as delay } from 'node:timers/promises';
import BlindPeer from 'blind-peer';
import Hyperswarm from 'hyperswarm';
import type { HostPort } from '../../core/node/network.ts';
import { openMemberDht } from '../../core/node/swarm/dht.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { keyPairFromSeed } from '../../core/protocol/signature.ts';
import type { Load } from './circle.ts';

export interface Order {
  path: string;
  bootstrap: HostPort;
  /** For the client. */
  upload?: Load & { to: string };
}

interface Core {
  remoteContiguousLength: number;
  append(blocks: Uint8Array[]): Promise<unknown>;
}
const require = createRequire(import.meta.url);
const Corestore = require('corestore') as new (path: string) => { get(options: { name: string }): Core };
const BlindPeering = require('blind-peering') as new (...given: unknown[]) => {
  addCore(core: Core): Promise<void>;
};

const { path, bootstrap, upload } = JSON.parse(process.argv[2] ?? '') as Order;
const dht = await openMemberDht({ network: 'private', host: '127.0.0.1', port: 0 }, [bootstrap], 0);
process.once('disconnect', () => process.exit());
if (upload) {
  const store = new Corestore(path);
  const cores = Array.from({ length: upload.cores }, (_, index) => store.get({ name: String(index) }));
  for (const core of cores)
    await core.append(Array.from({ length: upload.blocks }, () => randomBytes(upload.blockBytes)));
  const began = performance.now();
  const peering = new BlindPeering(dht, store, { keys: [upload.to] });
  await Promise.all(cores.map((core) => peering.addCore(core)));
  while (cores.some((core) => core.remoteContiguousLength < upload.blocks)) await delay(100);
  process.send?.(performance.now() - began);
} else {
  const keyPair = keyPairFromSeed(randomBytes(32));
  await new BlindPeer(path, {
    swarm: new Hyperswarm({ dht, keyPair, maxPeers: 64 }),
    maxBytes: 2 ** 40,
  }).listen();
  process.send?.(toHex(keyPair.publicKey));
}
