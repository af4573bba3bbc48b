import Hypercore from 'hypercore';
import { decode } from '../protocol/codec.ts';
import { commit } from '../protocol/entry.ts';
import { streamChunk } from '../protocol/envelope.ts';
import { signHead } from '../protocol/head.ts';
import { bytesIn, isPageFull, type Page, type RawBlock, startOf } from '../protocol/page.ts';
import type { KeyPair } from '../protocol/signature.ts';
import { blobsIn, blobsOf } from './blob-names.ts';
import { decryptBlock, readBlocks } from './blocks.ts';
import type { StoredCore } from './custody.ts';
import type { Store } from './store.ts';

/** It stays in memory until the next append, for each core that an open run has written. */
const MAX_KEPT_BYTES = 4096;

const BLOBS_IN = {
  journal: (plain: Uint8Array) => decode(commit, plain).entries.flatMap(({ op }) => blobsOf(op)),
  stream: (plain: Uint8Array) => blobsIn([decode(streamChunk, plain)]),
};

export interface OwnCore {
  kind: keyof typeof BLOBS_IN;
  writer: KeyPair;
  structure: Uint8Array;
  /** A session that the caller keeps open, which saves opening one. */
  session?: Hypercore;
}

/** One of this node's cores up to a length that is on disk, to be sent page by page. `last` was just appended. */
export function storedCore(store: Store, own: OwnCore, length: number, last?: Page): StoredCore {
  const signer = own.writer.publicKey;
  async function read(core: Hypercore, start: number): Promise<Page> {
    const blocks: RawBlock[] = [];
    let bytes = 0;
    for await (const raw of readBlocks(core, start, length, true)) {
      const plain = decryptBlock(core.key, own.structure, start + blocks.length, raw);
      blocks.push({ raw, blobs: BLOBS_IN[own.kind](plain) });
      if (isPageFull(blocks.length, (bytes += raw.length))) break;
    }
    const end = start + blocks.length;
    // `core.treeHash` would wait for the last block, which may have been pruned.
    const treeHash = await Hypercore.treeHashFromStorage(core, end);
    return { head: signHead({ length: end, treeHash }, own.writer), blocks };
  }

  const isSmall = last && bytesIn(last.blocks) <= MAX_KEPT_BYTES && !isPageFull(last.blocks.length, 0);
  const fresh = isSmall ? last : undefined;
  // The witnesses nearly always ask for the same page at the same time.
  const reading = new Map<number, Promise<Page>>();
  function page(start: number): Promise<Page> {
    if (fresh && start === startOf(fresh)) return Promise.resolve(fresh);
    const { session } = own;
    const shared =
      reading.get(start) ??
      (session && !session.closing
        ? read(session, start)
        : store.borrowCore({ signer }, own.structure, (core) => read(core, start))
      ).finally(() => reading.delete(start));
    reading.set(start, shared);
    return shared;
  }
  return { signer, length, page };
}
