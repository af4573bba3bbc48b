// The one place from which the indexer reads history: the durable part of its archive, from each run's first entry
// or from the checkpoint to which it is pruned.
import type { BlobStore } from '../../core/blobs/blob-store.ts';
import type { Circle } from '../../core/coordination/circle.ts';
import { plainBytes } from '../../core/engine/plain-bytes.ts';
import type { Archive } from '../../core/journal/archive.ts';
import { decryptBlock } from '../../core/journal/blocks.ts';
import type { CoreRef } from '../../core/journal/chain.ts';
import {
  openCheckpoint,
  openSnapshot,
  type PartName,
  readPart,
} from '../../core/journal/checkpoint-parts.ts';
import type { KeyReader } from '../../core/keys/key-reader.ts';
import type { RunKeys } from '../../core/keys/run-keys.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { sameBytes } from '../../core/protocol/bytes.ts';
import {
  checkpointIn,
  type FinalCheckpoint,
  positionOf,
} from '../../core/protocol/checkpoint/certificate.ts';
import { type Infer, optional, struct, versioned } from '../../core/protocol/codec.ts';
import type { Dossier } from '../../core/protocol/dossier.ts';
import type { Entry } from '../../core/protocol/entry.ts';
import type { Envelope } from '../../core/protocol/envelope.ts';
import type { CertifiedSuccession } from '../../core/protocol/epoch.ts';
import { hash32 } from '../../core/protocol/hash.ts';
import type { SignedHead } from '../../core/protocol/head.ts';
import type { Header } from '../../core/protocol/manifest.ts';
import type { CertifiedRoster } from '../../core/protocol/roster.ts';
import { headOf } from '../../core/protocol/seal-rule.ts';
import { cut, sameCut } from '../../core/protocol/tree.ts';
import { type Folded, foldRun, type History, progress } from './fold/fold.ts';
import { errorNameIn, MAX_INFLATED_BYTES, type Opener } from './fold/payloads.ts';
import type { Proof } from './proof/format.ts';

const BLOCKS_AT_ONCE = 16;

/** What a row needs beside it for its fold to go on. The bookmark is the core and the history at which that stopped. */
export const resumption = versioned(
  'fold',
  1,
  struct({ progress, bookmark: struct({ coreKey: hash32, cut: optional(cut) }) }),
);
export type Indexed = Folded & Infer<typeof resumption>;

export interface HistoryParts {
  circle: Pick<Circle, 'rosters'>;
  archive: Archive;
  reader: KeyReader;
  blobs: Pick<BlobStore, 'get'>;
}

/** One run, as far as it was durable when this was made. */
export class HeldHistory implements History {
  readonly dossier: Dossier;
  readonly past: CertifiedSuccession[];
  readonly rosters: CertifiedRoster[];
  readonly #parts: HistoryParts;
  #structure: RunKeys | undefined;

  private constructor(parts: HistoryParts, dossier: Dossier, past: CertifiedSuccession[]) {
    this.#parts = parts;
    this.dossier = dossier;
    this.past = past;
    this.rosters = parts.circle.rosters;
  }

  /** Undefined until the run's creation is durable. */
  static async of(parts: HistoryParts, runId: string): Promise<HeldHistory | undefined> {
    const dossier = await parts.archive.get(runId);
    if (!dossier || (!dossier.last && !dossier.tracks.some(({ warrant }) => !warrant))) return undefined;
    const past: CertifiedSuccession[] = [];
    while (dossier.last && past.length <= dossier.last.succession.closes.epoch) {
      const closed = await parts.archive.closedEpoch(runId, past.length);
      if (!closed) return undefined;
      const { closes, heads } = closed.certified.succession;
      const journal = headOf(heads, closes.coreKey);
      const isPruned =
        dossier.isPruned && dossier.checkpoint && past.length < checkpointIn(dossier.checkpoint).epoch.epoch;
      if (journal && !isPruned && !(await parts.archive.copies.has(journal))) return undefined;
      past.push(closed.certified);
    }
    return new HeldHistory(parts, dossier, past);
  }

  get header(): Header {
    return this.dossier.signed.header;
  }

  /** The checkpoint that stands for its first entries, if their blocks are gone. */
  get base(): FinalCheckpoint | null {
    return this.dossier.isPruned ? this.dossier.checkpoint : null;
  }

  /** A verification replica has to fetch the capsule for this. */
  async belowBase(): Promise<Entry[]> {
    const { base } = this;
    return base ? (await openCheckpoint(base, this.#structureKeys, this.#parts.blobs)).entries : [];
  }

  async partsOfBase(): Promise<Proof['base']> {
    const { base } = this;
    const read = (name: PartName): Promise<Uint8Array> =>
      readPart(base as FinalCheckpoint, name, this.#parts.blobs);
    return base && { certificate: base, snapshot: await read('snapshot'), capsule: await read('capsule') };
  }

  get #structureKeys(): RunKeys {
    return (this.#structure ??= this.#parts.reader.unwrapStructure(this.dossier.keyring));
  }

  /** With the keys to the payloads, if this indexer's secret reaches them and they still exist. */
  get opener(): Opener {
    const { reader, blobs } = this.#parts;
    const { keyring } = this.dossier;
    return {
      runId: this.header.runId,
      keys: reader.unwrap(keyring),
      isErased: keyring?.keys.erased ?? false,
      blob: (infohash) => blobs.get(infohash),
      inflate: (serialised) => plainBytes(serialised, { maxOutputLength: MAX_INFLATED_BYTES }),
    };
  }

  journalOf(epoch: number): CoreRef {
    return { epoch, coreKey: this.past[epoch - 1]?.succession.coreKey ?? this.header.genesisKey };
  }

  /** Where a core ends: at the closure's cut, or at the last durable head. Undefined if it is empty. */
  headOf({ epoch, coreKey }: CoreRef): SignedHead | undefined {
    return headOf(this.past[epoch]?.succession.heads ?? this.dossier.tracks.map(({ head }) => head), coreKey);
  }

  commits(epoch: number, start: number): AsyncGenerator<Uint8Array> {
    return this.blocks(this.journalOf(epoch), start);
  }

  /** Decrypted. They are those of `head`, which by default is the core's canonical one. */
  async *blocks(
    core: CoreRef,
    start: number,
    end = Infinity,
    head = this.headOf(core),
  ): AsyncGenerator<Uint8Array> {
    const last = Math.min(end, head?.length ?? 0);
    for (let index = start; head && index < last;) {
      const key = this.#structureKeys[core.epoch]?.structure;
      if (!key) throw new FreeholdError('KEY_UNAVAILABLE', `The keyring has no key for epoch ${core.epoch}.`);
      for (const raw of await this.#read(head, index, last))
        yield decryptBlock(core.coreKey, key, index++, raw);
    }
  }

  async errorNameIn(sealed: Envelope): Promise<string | null> {
    try {
      return await errorNameIn(sealed, this.opener);
    } catch {
      // The wrap with the payloads' keys is bad, and the run's structure can be shown all the same.
      return null;
    }
  }

  /** Brings an earlier fold up to this history. Returns `known` itself if nothing is new. */
  fold(known: Indexed | undefined): Promise<Indexed> {
    const { archive, blobs } = this.#parts;
    return archive.whileKept(this.header.runId, async (base) => {
      const core = this.journalOf(this.past.length);
      const head = this.headOf(core);
      const isKept =
        known !== undefined && known.row.entries >= positionOf(base) && (await this.#keeps(known));
      if (isKept && known.row.epoch === core.epoch && known.row.blocks === (head?.length ?? 0)) return known;
      const checkpoint = base && !isKept ? checkpointIn(base) : undefined;
      const start = base &&
        checkpoint && {
          checkpoint,
          snapshot: openSnapshot(checkpoint, await readPart(base, 'snapshot', blobs), this.#structureKeys),
        };
      const folded = await foldRun(this, isKept ? known : (start ?? undefined));
      return { ...folded, bookmark: { coreKey: core.coreKey, cut: head ?? null } };
    });
  }

  /** The next few. Reads of single rows share a trip to the store, and cost a fraction of a scan. */
  #read(head: SignedHead, start: number, end: number): Promise<Uint8Array[]> {
    const length = Math.min(BLOCKS_AT_ONCE, end - start);
    return Promise.all(Array.from({ length }, (_, at) => this.#parts.archive.copies.block(head, start + at)));
  }

  /** False if a closure has orphaned entries that were folded, or has chosen a rival header. */
  async #keeps({ row, bookmark: { coreKey, cut: folded } }: Indexed): Promise<boolean> {
    const core = this.journalOf(row.epoch);
    if (row.damage || row.epoch > this.past.length || !sameBytes(core.coreKey, coreKey)) return false;
    const head = this.headOf(core);
    if (!folded || !head) return !folded;
    if (sameCut(folded, head)) return true;
    const prefix = { ...folded, signer: head.signer };
    return (
      folded.length < head.length && (await this.#parts.archive.copies.lineage(head, prefix)) === 'extends'
    );
  }
}
