// From a run's history to its row. The indexer runs this over its copies, and the browser over what was proved to it.
import { workflowDisplayName } from '@workflow/utils/parse-name';
import { decodeTime, isValid } from 'ulid';
import { assertNamedBy } from '../../../core/journal/chain.ts';
import type { Opened } from '../../../core/journal/checkpoint-parts.ts';
import { RunTimers } from '../../../core/journal/run-timers.ts';
import { isoOf, MAX_DATE_MS } from '../../../core/node/dates.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { Audit } from '../../../core/protocol/audit.ts';
import { sameBytes, toHex } from '../../../core/protocol/bytes.ts';
import { decode, type Infer, list, optional, struct, uint } from '../../../core/protocol/codec.ts';
import { chainIn } from '../../../core/protocol/dossier.ts';
import { commit, type Entry, entry as entryCodec, MAX_OPEN } from '../../../core/protocol/entry.ts';
import type { Envelope } from '../../../core/protocol/envelope.ts';
import type { CertifiedSuccession } from '../../../core/protocol/epoch.ts';
import { correlationId } from '../../../core/protocol/intent.ts';
import { deploymentIdOf, describeAck, type Header } from '../../../core/protocol/manifest.ts';
import { ProtocolError } from '../../../core/protocol/protocol-error.ts';
import type { CertifiedRoster } from '../../../core/protocol/roster.ts';
import { transcriptState } from '../../../core/protocol/transcript.ts';
import type { RunRow } from './row.ts';

const MAX_ATTRIBUTES = 256;
const MAX_LANDMARKS = 100_000;
/** A run that has it may be erased, and then nothing from its payloads may stay in an index. */
const RETENTION_ATTRIBUTE = '$retention';
/** What is wrong with the run itself, and would be so for any reader. */
const FAULTS = new Set(['KEY_UNAVAILABLE', 'DECRYPTION_FAILED', 'BLOCK_UNAVAILABLE', 'LIMIT_EXCEEDED']);

/** All that the fold reads. */
export interface History {
  header: Header;
  rosters: CertifiedRoster[];
  past: CertifiedSuccession[];
  /** The decrypted blocks of an epoch's journal, from `start` to its end. */
  commits(epoch: number, start: number): AsyncIterable<Uint8Array> | Iterable<Uint8Array>;
  errorNameIn(sealed: Envelope): Promise<string | null>;
}

/** What the fold needs, besides the row, to go on from where it stopped. */
export const progress = struct({
  /** Absent once the journal has failed the audit. */
  transcript: optional(transcriptState),
  timers: list(struct({ id: correlationId, dueAtMs: uint }), 2 * MAX_OPEN),
  /** The entries that begin an epoch, or open or close a stream. By these any other is found without a scan. */
  landmarks: list(struct({ position: uint, entry: entryCodec }), MAX_LANDMARKS),
});

export interface Folded {
  row: RunRow;
  progress: Infer<typeof progress>;
}

/** A member keeps its name, and an adopted run's first executors are in the older rosters alone. */
export function nameIn(rosters: CertifiedRoster[], key: Uint8Array): string {
  for (const { roster } of rosters.toReversed())
    for (const member of roster.members) if (sameBytes(member.key, key)) return member.name;
  return toHex(key);
}

/** Stands for the blocks that are pruned. The row comes out the same with the capsule's `entries` as without. */
export type Base = Pick<Opened, 'checkpoint' | 'snapshot'> & Partial<Pick<Opened, 'entries'>>;

/**
 * Audits the history, and goes on from `start` if that is given, which must be a sound prefix of it. A journal
 * that fails gives a row too: that of the commits before the fault.
 */
export async function foldRun(
  history: History,
  start?: Folded | Base,
  onEntry?: (entry: Entry, position: number, epoch: number) => void,
): Promise<Folded> {
  const [before, base] = start && 'snapshot' in start ? [undefined, start] : [start, undefined];
  const row = before ? { ...before.row } : blankRow(history);
  const {
    transcript = base?.snapshot.state,
    timers: known = [],
    landmarks: earlier = [],
  } = before?.progress ?? {};
  const audit = transcript ? Audit.resume(transcript, base?.snapshot.position ?? row.entries) : new Audit();
  const timers = new RunTimers(known.map(({ id, dueAtMs }) => [id, dueAtMs]));
  const attributes = new Map(Object.entries(row.attributes));
  const landmarks = [...earlier];
  let updatedAtMs = Date.parse(row.updatedAt);
  let error: Envelope | null = null;

  function observe(entry: Entry): void {
    const { op, at } = entry;
    timers.observe(entry, row.completedAt !== null);
    updatedAtMs = at.physicalMs;
    if (op.type === 'run.start') {
      const { workflow, code, specVersion } = assertNamedBy(history.header, op.manifest).body;
      const names = { workflow: workflowDisplayName(workflow), workflowId: workflow };
      Object.assign(row, names, { deploymentId: deploymentIdOf(code), specVersion });
      row.createdAt = isoOf(at.physicalMs);
      change(attributes, op.attributes);
    } else if (op.type === 'run.begin') {
      Object.assign(row, { status: 'running', startedAt: isoOf(at.physicalMs) });
    } else if (op.type === 'run.end') {
      Object.assign(row, { status: op.outcome.type, completedAt: isoOf(at.physicalMs) });
      if (op.outcome.type === 'failed') ({ errorCode: row.errorCode, error } = op.outcome);
    } else if (op.type === 'attributes.set') {
      change(attributes, op.changes);
    } else if (op.type === 'manifest.ack') {
      row.ack = describeAck((chainIn(op.act).at(-1)?.amendment.terms ?? history.header).policy.ack);
    } else if (op.type === 'step.call') {
      row.steps++;
    } else if (op.type === 'epoch.open' || op.type === 'stream.open' || op.type === 'stream.close') {
      if (landmarks.length === MAX_LANDMARKS) throw tooMany(`${MAX_LANDMARKS} epochs and streams`);
      landmarks.push({ position: row.entries, entry });
      if (op.type === 'epoch.open')
        Object.assign(row, { epoch: op.epoch, blocks: 0, executor: nameIn(history.rosters, op.executor) });
    }
    onEntry?.(entry, row.entries, row.epoch);
    row.entries++;
  }

  function standOn({ checkpoint, snapshot, entries }: Base): void {
    for (const { position, entry } of entries?.map((entry, position) => ({ entry, position })) ??
      snapshot.live) {
      row.entries = position;
      observe(entry);
    }
    Object.assign(row, {
      entries: snapshot.position,
      steps: snapshot.steps,
      blocks: checkpoint.head?.length ?? 0,
    });
    updatedAtMs = snapshot.state.clock.physicalMs;
    attributes.clear();
    change(attributes, snapshot.attributes);
  }

  let state: Folded['progress']['transcript'] = null;
  try {
    if (base) standOn(base);
    for (;;) {
      for await (const block of history.commits(row.epoch, row.blocks)) {
        // Counted first, so that the block at fault is among those that the row rests on.
        row.blocks++;
        const decoded = decode(commit, block);
        audit.readCommit(decoded);
        decoded.entries.forEach(observe);
      }
      const closed = history.past[row.epoch];
      if (!closed) break;
      observe(audit.openEpoch(closed.succession));
    }
    state = audit.transcript.snapshot();
  } catch (thrown) {
    const { code, message } = FreeholdError.from(thrown);
    if (!(thrown instanceof ProtocolError) && !FAULTS.has(code)) throw thrown;
    row.damage = { position: audit.position, code, reason: message };
  }

  if (error && !attributes.has(RETENTION_ATTRIBUTE)) row.errorName = await history.errorNameIn(error);
  const open = row.completedAt === null ? state : null;
  const next = open && timers.next;
  return {
    row: {
      ...row,
      updatedAt: isoOf(updatedAtMs),
      attributes: Object.fromEntries(attributes),
      openSteps: open?.steps.length ?? 0,
      openHooks: open?.hooks.length ?? 0,
      wakeAt: next ? isoOf(next.dueAtMs) : null,
    },
    progress: {
      transcript: state,
      timers: Array.from(timers, ([id, dueAtMs]) => ({ id, dueAtMs: Math.min(dueAtMs, MAX_DATE_MS) })),
      landmarks,
    },
  };
}

const tooMany = (what: string): FreeholdError =>
  new FreeholdError('LIMIT_EXCEEDED', `An index holds at most ${what} of a run.`);

function change(attributes: Map<string, string>, changes: { key: string; value: string | null }[]): void {
  for (const { key, value } of changes) {
    if (value === null) attributes.delete(key);
    else attributes.set(key, value);
  }
  if (attributes.size > MAX_ATTRIBUTES) throw tooMany(`${MAX_ATTRIBUTES} attributes`);
}

/** What the header alone says, and so all that is known of a run whose first block is bad. */
function blankRow({ header, rosters }: History): RunRow {
  const ulid = header.runId.slice('wrun_'.length);
  const createdAt = isoOf(isValid(ulid) && ulid < '8' ? decodeTime(ulid) : 0);
  return {
    runId: header.runId,
    workflow: '',
    workflowId: '',
    deploymentId: '',
    specVersion: 0,
    status: 'pending',
    createdAt,
    startedAt: null,
    updatedAt: createdAt,
    completedAt: null,
    attributes: {},
    errorCode: null,
    errorName: null,
    executor: nameIn(rosters, header.executor),
    epoch: 0,
    ack: describeAck(header.policy.ack),
    entries: 0,
    blocks: 0,
    steps: 0,
    openSteps: 0,
    openHooks: 0,
    wakeAt: null,
    damage: null,
  };
}
