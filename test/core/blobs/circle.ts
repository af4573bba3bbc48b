// Members with real stores, joined by tunnels in memory.
import { join } from 'node:path';
import { Duplex } from 'node:stream';
import { BlobStore } from '../../../core/blobs/blob-store.ts';
import { type Exchange, exchangeBlobs } from '../../../core/blobs/exchange.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import type { Node } from '../../../core/node/node.ts';
import type { Tunnels } from '../../../core/node/peers.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { testNode } from '../node/test-node.ts';

export async function metric(node: Node, name: string) {
  return (await node.metrics.getSingleMetric(`freehold_${name}`)!.get()).values[0]!.value;
}

export const fileOf = (node: Node, infohash: Uint8Array) => join(node.data.path, 'blobs', toHex(infohash));

export class TestCircle {
  readonly roster = new Set<string>();
  readonly handlers = new Map<string, (from: string, tunnel: Duplex) => void>();
  /** Whom each tunnel was opened to, in order. */
  readonly asked: string[] = [];
  open = 0;
  mostOpen = 0;
  /** Sees each write, and may hold it up, or throw to cut the tunnel. */
  onWrite: (from: string, bytes: Buffer) => unknown = () => undefined;

  async join(name: string, { path, ...options }: Partial<Exchange> & { path?: string } = {}) {
    const node = await testNode(path);
    const blobs = await BlobStore.open(node);
    this.roster.add(name);
    exchangeBlobs(node, blobs, {
      tunnels: this.tunnelsOf(name),
      members: () => [...this.roster].filter((other) => other !== name),
      isMember: (peer) => this.roster.has(peer),
      deadlineMs: 90_000,
      ...options,
    });
    return { node, blobs };
  }

  tunnelsOf(self: string): Tunnels {
    return {
      accept: (_purpose, handler) => void this.handlers.set(self, handler),
      open: (to) => {
        const handler = this.handlers.get(to);
        if (!handler) throw new FreeholdError('PEER_UNREACHABLE', 'It is not connected.');
        const near: Duplex = this.#end(self, () => far);
        const far: Duplex = this.#end(to, () => near);
        this.asked.push(to);
        this.mostOpen = Math.max(this.mostOpen, ++this.open);
        near.on('close', () => this.open--);
        setImmediate(() => handler(self, far));
        return near;
      },
    };
  }

  #end(owner: string, other: () => Duplex) {
    const deliver = async (bytes: Buffer) => void (await this.onWrite(owner, bytes), other().push(bytes));
    return new Duplex({
      read: () => undefined,
      writev(chunks, done) {
        deliver(Buffer.concat(chunks.map(({ chunk }) => chunk))).then(() => setImmediate(done), done);
      },
      destroy(error, done) {
        setImmediate(() => other().destroy());
        done(error);
      },
    });
  }
}
