import type { BlobStore } from '../blobs/blob-store.ts';
import type { RunKeys } from '../keys/run-keys.ts';
import { FreeholdError } from '../node/errors.ts';
import { sameBytes } from '../protocol/bytes.ts';
import { checkpointIn, type FinalCheckpoint } from '../protocol/checkpoint/certificate.ts';
import type { CertifiedSuccession } from '../protocol/epoch.ts';
import type { SignedHead } from '../protocol/head.ts';
import { hashManifest, type Header, type Manifest } from '../protocol/manifest.ts';
import { ProtocolError } from '../protocol/protocol-error.ts';
import type { CertifiedRoster } from '../protocol/roster.ts';
import { headOf } from '../protocol/seal-rule.ts';
import type { Archive } from './archive.ts';
import { decryptBlock, readBlocks, readHead } from './blocks.ts';
import { openCheckpoint, type Opened } from './checkpoint-parts.ts';
import type { Store } from './store.ts';

/** One core of one epoch. */
export interface CoreRef {
  epoch: number;
  coreKey: Uint8Array;
}

export interface ChainParts {
  store: Store;
  archive: Archive;
  blobs: Pick<BlobStore, 'get'>;
  header: Header;
  keys: RunKeys;
  past: CertifiedSuccession[];
  circle: { readonly rosters: CertifiedRoster[] };
  /** Where the last epoch's cores end, if they are copies. Otherwise they are this node's own Hypercores. */
  heads?: SignedHead[] | undefined;
  lastLength?: number;
}

/** A run's cores across its epochs. Those of a closed epoch are read from copies, and end where its closure says. */
export class Chain {
  readonly header: Header;
  readonly past: CertifiedSuccession[];
  readonly circle: ChainParts['circle'];
  readonly #parts: ChainParts;

  constructor(parts: ChainParts) {
    ({ header: this.header, past: this.past, circle: this.circle } = parts);
    this.#parts = parts;
  }

  /** The journal's core in each epoch. */
  get journals(): CoreRef[] {
    const keys = [this.#parts.header.genesisKey, ...this.past.map(({ succession }) => succession.coreKey)];
    return keys.map((coreKey, epoch) => ({ epoch, coreKey }));
  }

  async lengthOf(core: CoreRef): Promise<number> {
    const copied = this.#copiedHeads(core);
    if (copied) return headOf(copied, core.coreKey)?.length ?? 0;
    return this.#parts.store.borrowCore(
      { key: core.coreKey },
      this.#structureOf(core),
      ({ length }) => length,
    );
  }

  /** Null for an empty core. A head is signed before it is synced, and must not leave until it is. */
  async headOf(core: CoreRef): Promise<SignedHead | null> {
    const { store } = this.#parts;
    const copied = this.#copiedHeads(core);
    if (copied) return headOf(copied, core.coreKey) ?? null;
    const head = await store.borrowCore({ key: core.coreKey }, this.#structureOf(core), readHead);
    await store.sync();
    return head;
  }

  /** The blocks from `start`, as they are stored and as they read. By default it goes on to the core's end. */
  async *blocks(
    core: CoreRef,
    start = 0,
    end?: number,
  ): AsyncGenerator<{ raw: Uint8Array; plain: Uint8Array }> {
    let index = start;
    const isLast = sameBytes(core.coreKey, this.past.at(-1)?.succession.coreKey ?? this.header.genesisKey);
    for await (const raw of this.#rawBlocks(
      core,
      start,
      end ?? (isLast ? this.#parts.lastLength : undefined),
    ))
      yield { raw, plain: decryptBlock(core.coreKey, this.#structureOf(core), index++, raw) };
  }

  /** Lends `task` the checkpoint that stands for the blocks that are pruned, if any are. No more go meanwhile. */
  whileKept<T>(task: (base: FinalCheckpoint | null) => Promise<T>): Promise<T> {
    const { runId } = this.header;
    return this.#parts.archive.whileKept(runId, (base) => {
      if (!base || checkpointIn(base).epoch.epoch <= this.past.length) return task(base);
      throw new FreeholdError(
        'BLOCK_UNAVAILABLE',
        `${runId} has been pruned beyond the epoch that was to be read.`,
      );
    });
  }

  open(final: FinalCheckpoint): Promise<Opened> {
    return openCheckpoint(final, this.#parts.keys, this.#parts.blobs);
  }

  /** The same run with its last journal cut short. */
  upTo(length: number): Chain {
    return new Chain({ ...this.#parts, lastLength: length });
  }

  async *#rawBlocks(core: CoreRef, start: number, end: number | undefined): AsyncGenerator<Uint8Array> {
    const { store, archive } = this.#parts;
    const copied = this.#copiedHeads(core);
    if (copied) {
      const head = headOf(copied, core.coreKey);
      if (head) for await (const { raw } of archive.copies.blocks(head, start, end)) yield raw;
      return;
    }
    const own = await store.openCore({ key: core.coreKey }, this.#structureOf(core));
    try {
      yield* readBlocks(own, start, end ?? own.length, true);
    } finally {
      await own.close();
    }
  }

  #copiedHeads({ epoch }: CoreRef): SignedHead[] | undefined {
    return this.past[epoch]?.succession.heads ?? this.#parts.heads;
  }

  #structureOf({ epoch }: CoreRef): Uint8Array {
    const key = this.#parts.keys[epoch]?.structure;
    if (key) return key;
    throw new FreeholdError(
      'KEY_UNAVAILABLE',
      `The keys of ${this.#parts.header.runId} are not on this node.`,
    );
  }
}

export function assertNamedBy(header: Header, manifest: Manifest): Manifest {
  if (sameBytes(hashManifest(manifest.header), hashManifest(header))) return manifest;
  throw new ProtocolError(
    'MANIFEST_INVALID',
    "The journal's manifest is not the one that names the journal.",
  );
}
