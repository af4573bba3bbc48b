// Entries and epochs as JSON. What the API sends and what a verifier computes from a proof are compared in this form.
import { StreamRecords } from '../../../core/journal/stream-records.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { decode } from '../../../core/protocol/codec.ts';
import { commit, type Entry, type Operation } from '../../../core/protocol/entry.ts';
import { type Envelope, TAG_BYTES } from '../../../core/protocol/envelope.ts';
import { ProtocolError } from '../../../core/protocol/protocol-error.ts';
import { type Folded, type History, nameIn } from './fold.ts';

/** Stands for a payload, which is asked for by itself. */
export interface Sealed {
  sealedBytes: number;
}

type Shown<T> = T extends Uint8Array
  ? string
  : T extends Envelope
    ? Sealed
    : T extends object
      ? { [K in keyof T]: Shown<T[K]> }
      : T;

export interface ShownEntry {
  position: number;
  epoch: number;
  atMs: number;
  op: Shown<Operation>;
}

export interface ShownEpoch {
  epoch: number;
  executor: string;
  executorKey: string;
  /** Why the epoch before it was closed, and who signed that. */
  basis: string | null;
  signers: string[];
}

export interface ShownStream {
  name: string;
  closed: boolean;
}

/** Blocks that an epoch's key signed, and that its closure did not keep. */
export interface ShownBranch {
  epoch: number;
  /** The tree hash of the signed head. */
  head: string;
  start: number;
  /** How many of its blocks are shown. */
  blocks: number;
  entries: ShownEntry[];
}

export const isEnvelope = (value: unknown): value is Envelope => value instanceof Object && 'keyId' in value;
export const sizeOf = (sealed: Envelope): number =>
  Math.max(0, (sealed.type === 'inline' ? sealed.ciphertext.length : sealed.size) - TAG_BYTES);

function show(value: unknown): unknown {
  if (value instanceof Uint8Array) return toHex(value);
  if (Array.isArray(value)) return value.map(show);
  if (isEnvelope(value)) return { sealedBytes: sizeOf(value) };
  if (typeof value !== 'object' || value === null) return value;
  return Object.fromEntries(Object.entries(value).map(([name, field]) => [name, show(field)]));
}

export function showEntry({ at, op }: Entry, position: number, epoch: number): ShownEntry {
  // An `epoch.open` that was just derived has more in its cuts than its encoding keeps.
  const exact =
    op.type === 'epoch.open'
      ? { ...op, streams: op.streams.map(({ name, length, treeHash }) => ({ name, length, treeHash })) }
      : op;
  return { position, epoch, atMs: at.physicalMs, op: show(exact) as ShownEntry['op'] };
}

export function showEpochs({
  header,
  past,
  rosters,
}: Pick<History, 'header' | 'past' | 'rosters'>): ShownEpoch[] {
  const ledBy = (key: Uint8Array): Pick<ShownEpoch, 'executor' | 'executorKey'> => ({
    executor: nameIn(rosters, key),
    executorKey: toHex(key),
  });
  return [
    { epoch: 0, ...ledBy(header.executor), basis: null, signers: [] },
    ...past.map(({ succession, signatures }, closed) => ({
      epoch: closed + 1,
      ...ledBy(succession.executor),
      basis: succession.basis,
      signers: signatures.map(({ signer }) => nameIn(rosters, signer)).sort(),
    })),
  ];
}

export function streamsOf({ progress }: Folded): StreamRecords {
  const streams = new StreamRecords();
  for (const { entry } of progress.landmarks) streams.observe(entry.op);
  return streams;
}

export const showStreams = (folded: Folded): ShownStream[] =>
  Array.from(streamsOf(folded), ([name, { closed }]) => ({ name, closed }));

/** Nothing has audited a fenced block, so it has the positions that it claims, or no entries if it is no commit. */
export function showFenced(block: Uint8Array, epoch: number): ShownEntry[] {
  try {
    const { position, entries } = decode(commit, block);
    return entries.map((entry, offset) => showEntry(entry, position + offset, epoch));
  } catch (error) {
    if (error instanceof ProtocolError) return [];
    throw error;
  }
}
