// Holds what a page shows against proofs. It folds the proved blocks with the indexer's own fold, and compares.
import { infohashOf } from '../../../core/blobs/infohash.ts';
import type { CoreRef } from '../../../core/journal/chain.ts';
import { Assents } from '../../../core/protocol/acts/assents.ts';
import { sameBytes, toHex } from '../../../core/protocol/bytes.ts';
import { decode } from '../../../core/protocol/codec.ts';
import type { Entry } from '../../../core/protocol/entry.ts';
import { streamChunk } from '../../../core/protocol/envelope.ts';
import { tenureOf } from '../../../core/protocol/epoch.ts';
import { ProtocolError } from '../../../core/protocol/protocol-error.ts';
import { headOf } from '../../../core/protocol/seal-rule.ts';
import { type Cut, EMPTY_CUT } from '../../../core/protocol/tree.ts';
import { type Folded, foldRun, type History } from '../fold/fold.ts';
import { chunkOf, errorNameIn, type Opener, type Payload, payloadsOf } from '../fold/payloads.ts';
import type { RunRow } from '../fold/row.ts';
import {
  showEntry,
  showEpochs,
  showFenced,
  type ShownBranch,
  type ShownEntry,
  type ShownEpoch,
  type ShownStream,
  showStreams,
  streamsOf,
} from '../fold/shown.ts';
import { type Anchor, checkBase, checkChain, checkExcerpt } from './check.ts';
import { MAX_PROVED_BLOCKS, type Proof, proof as proofCodec, type ProofQuery } from './format.ts';

/** What is shown of one run. A list has only the row. */
export interface View {
  row: RunRow;
  epochs?: ShownEpoch[];
  streams?: ShownStream[];
  /** From the first. */
  entries?: ShownEntry[];
  /** How many of them are as a checkpoint has them. */
  pruned?: number;
  payloads?: { position: number; fields: Record<string, Payload> }[];
  chunks?: { name: string; start: number; data: Payload[] }[];
  fenced?: ShownBranch[];
}

export interface Means {
  anchor: Anchor;
  fetchProof(runId: string, query: ProofQuery): Promise<Uint8Array>;
  inflate: Opener['inflate'];
}

/** How many of each were proved. */
export type Checked = Record<'runs' | 'closures' | 'entries' | 'payloads' | 'chunks' | 'fenced', number>;

/** The indexer has shown something that it cannot prove. Any other error says nothing about that. */
export class Refuted extends Error {}

/** Throws Refuted at the first fact that the proofs do not bear out. */
export async function verifyView(view: View, means: Means): Promise<Checked> {
  const { runId } = view.row;
  const chain = refuting(await means.fetchProof(runId, {}), (encoded) => {
    const proof = decode(proofCodec, encoded);
    checkChain(proof, runId, means.anchor);
    return proof;
  });
  return new Verification(view, means, chain).run();
}

/** The fold takes a ProtocolError for a fault of the journal, which a bad proof must not pass for. */
function refuting<I, T>(input: I, check: (input: I) => T): T {
  try {
    return check(input);
  } catch (error) {
    throw error instanceof ProtocolError ? new Refuted(error.message) : error;
  }
}

/** Where two JSON values first differ, as a path. */
function differenceOf(shown: unknown, proved: unknown): string[] | undefined {
  if (!(shown instanceof Object && proved instanceof Object)) return shown === proved ? undefined : [];
  if (Array.isArray(shown) !== Array.isArray(proved)) return [];
  const [ours, theirs] = [new Map(Object.entries(shown)), new Map(Object.entries(proved))];
  for (const key of new Set([...ours.keys(), ...theirs.keys()])) {
    const within = differenceOf(ours.get(key), theirs.get(key));
    if (within) return [key, ...within];
  }
  return undefined;
}

function assertSame(what: string, shown: unknown, proved: unknown): void {
  const path = differenceOf(shown, proved);
  if (path)
    throw new Refuted(
      `${what} is not as it was signed${path.length > 0 ? `: ${path.join('.')} differs` : ''}.`,
    );
}

class Verification {
  readonly #view: View;
  readonly #means: Means;
  /** Only the first proof is asked for the chain and the keys, so that all blocks are read alike. */
  readonly #chain: Proof;

  constructor(view: View, means: Means, chain: Proof) {
    this.#view = view;
    this.#means = means;
    this.#chain = chain;
  }

  async run(): Promise<Checked> {
    const { row, epochs, streams, entries = [], payloads = [], chunks = [], fenced = [] } = this.#view;
    const history = this.#history();
    const opened = new Map<number, Entry | undefined>(payloads.map(({ position }) => [position, undefined]));
    let assents: Assents | undefined;
    const base = refuting(this.#chain, checkBase);
    const pruned = base?.snapshot.position ?? 0;
    if (pruned > row.entries || pruned !== (this.#view.pruned ?? pruned))
      throw new Error('The run has been pruned since it was shown. Try again.');
    const folded = await foldRun(history, base, (entry, position, epoch) => {
      if (entry.op.type === 'run.start') assents = new Assents(entry.op.manifest, history);
      refuting(entry.op, (op) => assents?.follow(op));
      if (position < entries.length)
        assertSame(`Entry ${position}`, entries[position], showEntry(entry, position, epoch));
      if (opened.has(position)) opened.set(position, entry);
    });
    // A wrong key would make any journal look damaged, so that is the one field which nothing proves.
    const halted = row.damage && { damage: row.damage, openSteps: 0, openHooks: 0, wakeAt: null };
    assertSame(`The summary of ${row.runId}`, row, { ...folded.row, ...halted });
    if (entries.length > row.entries) throw new Refuted(`Entry ${row.entries} is not in the signed journal.`);
    if (epochs !== undefined) assertSame('The chain of epochs', epochs, showEpochs(history));
    if (streams !== undefined) assertSame('The list of streams', streams, showStreams(folded));

    const checked = { runs: 1, closures: row.epoch, entries: row.entries, payloads: 0, chunks: 0, fenced: 0 };
    for (const { position, fields } of payloads)
      checked.payloads += await this.#checkPayloads(position, opened.get(position), fields);
    for (const shown of chunks) checked.chunks += await this.#checkChunks(folded, shown);
    for (const branch of fenced) checked.fenced += await this.#checkFenced(branch);
    return checked;
  }

  /** The run up to where the view has it, which may be short of where it is by now. */
  #history(): History {
    const { row } = this.#view;
    const { rosters, signed, past } = this.#chain;
    if (row.epoch > past.length) throw new Refuted(`No closure opens epoch ${row.epoch}.`);
    return {
      header: signed.header,
      rosters,
      past: past.slice(0, row.epoch),
      commits: (epoch, start) => {
        const { core, end } = this.#journalOf(epoch);
        const length = epoch < row.epoch ? (end?.length ?? 0) : row.blocks;
        if (end && length > end.length)
          throw new Refuted(`The closure of epoch ${epoch} has dropped entries that are shown.`);
        return this.#blocks({}, core, end, start, length);
      },
      errorNameIn: (sealed) => errorNameIn(sealed, this.#opener([])),
    };
  }

  #journalOf(epoch: number): { core: CoreRef; end: Cut | undefined } {
    const { signed, past } = this.#chain;
    const { coreKey } = tenureOf(signed.header, past[epoch - 1]?.succession).id;
    const closed = past[epoch]?.succession;
    return { core: { epoch, coreKey }, end: closed && (headOf(closed.heads, coreKey) ?? EMPTY_CUT) };
  }

  async #proof(query: ProofQuery): Promise<Proof> {
    const encoded = await this.#means.fetchProof(this.#view.row.runId, query);
    return refuting(encoded, () => decode(proofCodec, encoded));
  }

  async *#blocks(
    of: ProofQuery,
    core: CoreRef,
    end: Cut | undefined,
    start: number,
    to: number,
  ): AsyncGenerator<Uint8Array> {
    while (start < to) {
      const { excerpt } = await this.#proof({
        ...of,
        epoch: core.epoch,
        start,
        limit: Math.min(to - start, MAX_PROVED_BLOCKS),
      });
      const blocks = refuting(excerpt, () => checkExcerpt(excerpt, this.#chain.keys, { core, start, end }));
      yield* blocks.slice(0, to - start);
      start += blocks.length;
    }
  }

  #opener(blobs: Uint8Array[]): Opener {
    return {
      runId: this.#view.row.runId,
      keys: this.#chain.keys,
      isErased: false,
      inflate: this.#means.inflate,
      // Whoever has the key can seal anything under it, so a blob counts only by the hash that its entry names.
      blob(infohash) {
        const found = blobs.find((blob) => blob.length > 0 && sameBytes(infohashOf(blob), infohash));
        return found
          ? Promise.resolve(found)
          : Promise.reject(new Refuted(`The proof lacks blob ${toHex(infohash)}.`));
      },
    };
  }

  /** A payload that is not shown claims nothing. */
  async #checkPayloads(
    position: number,
    entry: Entry | undefined,
    fields: Record<string, Payload>,
  ): Promise<number> {
    const shown = Object.entries(fields).filter(([, { state }]) => state === 'open');
    if (shown.length === 0) return 0;
    if (!entry) throw new Refuted(`Entry ${position} is not in the signed journal.`);
    const proved = await payloadsOf(entry.op, this.#opener((await this.#proof({ entry: position })).blobs));
    for (const [field, payload] of shown)
      assertSame(`The ${field} of entry ${position}`, payload, proved[field]);
    return shown.length;
  }

  async #checkChunks(
    folded: Folded,
    { name, start, data }: NonNullable<View['chunks']>[number],
  ): Promise<number> {
    const opener = this.#opener([]);
    let [offset, next] = [0, start];
    for (const segment of streamsOf(folded).get(name)?.segments ?? []) {
      const { past } = this.#chain;
      const closed = past[segment.epoch]?.succession;
      const end = segment.end ?? (closed && (headOf(closed.heads, segment.coreKey) ?? EMPTY_CUT));
      const to = Math.min(end?.length ?? Infinity, start + data.length - offset);
      for await (const block of this.#blocks({ stream: name }, segment, end, next - offset, to)) {
        const [shown, sealed] = [data[next - start], refuting(block, () => decode(streamChunk, block))];
        if (shown?.state === 'open')
          assertSame(`Chunk ${next} of ${name}`, shown, await chunkOf(sealed, opener));
        next++;
      }
      offset += end?.length ?? 0;
    }
    if (next < start + data.length)
      throw new Refuted(`Chunk ${next} of ${name} is not in the signed stream.`);
    return data.length;
  }

  async #checkFenced({ epoch, head, start, blocks, entries }: ShownBranch): Promise<number> {
    const { core, end } = this.#journalOf(epoch);
    if (!end) throw new Refuted(`Epoch ${epoch} is not closed, so nothing in it is fenced.`);
    const proved: Uint8Array[] = [];
    for await (const block of this.#blocks({ fenced: head }, core, undefined, start, start + blocks))
      proved.push(block);
    for await (const kept of this.#blocks({}, core, end, start, Math.min(start + 1, end.length)))
      if (proved[0] && sameBytes(kept, proved[0]))
        throw new Refuted(`Block ${start} of epoch ${epoch} was kept, not fenced.`);
    assertSame(
      `A fenced write of epoch ${epoch}`,
      entries,
      proved.flatMap((block) => showFenced(block, epoch)),
    );
    return entries.length;
  }
}
