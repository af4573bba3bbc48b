import type { RunKeys } from '../keys/run-keys.ts';
import { FreeholdError } from '../node/errors.ts';
import { Assents } from '../protocol/acts/assents.ts';
import { Audit } from '../protocol/audit.ts';
import { decode } from '../protocol/codec.ts';
import { commit, type Entry } from '../protocol/entry.ts';
import type { CertifiedSuccession } from '../protocol/epoch.ts';
import type { SignedHead } from '../protocol/head.ts';
import { hashManifest, type Header, type Manifest } from '../protocol/manifest.ts';
import { ProtocolError } from '../protocol/protocol-error.ts';
import type { CertifiedRoster } from '../protocol/roster.ts';
import { headOf } from '../protocol/seal-rule.ts';
import { sameBytes } from '../protocol/bytes.ts';
import { decryptBlock, readBlocks, readHead } from './blocks.ts';
import type { Copies } from './copies.ts';
import type { Store } from './store.ts';

/** One core of one epoch. */
export interface CoreRef {
  epoch: number;
  coreKey: Uint8Array;
}

export interface ChainParts {
  store: Store;
  copies: Copies;
  header: Header;
  keys: RunKeys;
  past: CertifiedSuccession[];
  circle: { readonly rosters: CertifiedRoster[] };
  /** Where the last epoch's cores end, if they are copies. Otherwise they are this node's own Hypercores. */
  heads?: SignedHead[];
}

/** A run's cores across its epochs. Those of a closed epoch are read from copies, and end where its closure says. */
export class Chain {
  readonly past: CertifiedSuccession[];
  readonly #parts: ChainParts;

  constructor(parts: ChainParts) {
    this.past = parts.past;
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
    for await (const raw of this.#rawBlocks(core, start, end))
      yield { raw, plain: decryptBlock(core.coreKey, this.#structureOf(core), index++, raw) };
  }

  /** Reads the canonical stream as a sceptic. It has no `assents` if the first block was never written. */
  async audit(onEntry: (entry: Entry) => void): Promise<{ audit: Audit; assents?: Assents }> {
    const { header, circle } = this.#parts;
    const audit = new Audit();
    let assents: Assents | undefined;
    const follow = (entry: Entry): void => {
      const { op } = entry;
      if (op.type === 'run.start') assents = new Assents(assertNamedBy(header, op.manifest), circle);
      assents?.follow(op);
      onEntry(entry);
    };
    try {
      for (const core of this.journals) {
        for await (const { plain } of this.blocks(core)) audit.readCommit(decode(commit, plain), follow);
        const closed = this.past[core.epoch];
        if (closed) follow(audit.openEpoch(closed.succession));
      }
    } catch (error) {
      if (!(error instanceof ProtocolError)) throw error;
      throw new FreeholdError(
        error.code === 'FORMAT_UNSUPPORTED' ? error.code : 'JOURNAL_CORRUPT',
        `The journal of ${header.runId} cannot be read at entry ${audit.position}: ${error.message}`,
        { details: { position: audit.position } },
      );
    }
    return { audit, assents };
  }

  async *#rawBlocks(core: CoreRef, start: number, end: number | undefined): AsyncGenerator<Uint8Array> {
    const { store, copies } = this.#parts;
    const copied = this.#copiedHeads(core);
    if (copied) {
      const head = headOf(copied, core.coreKey);
      if (head) for await (const { raw } of copies.blocks(head, start, end)) yield raw;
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
