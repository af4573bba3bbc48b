// What replay reads of the entries that a snapshot does not keep (A.8). The two together give back every entry at its
// position and its time, and so the SDK's slots and the order in which calls settled. What no replay reads comes back blank.
import { type Infer, list, optional, struct, uint, union, versioned } from '../codec.ts';
import { type Entry, operation, type Operation } from '../entry.ts';
import { payload } from '../envelope.ts';
import { HLC_ZERO } from '../hlc.ts';
import { correlationId } from '../intent.ts';
import { functionName, vm } from '../manifest.ts';
import { ProtocolError } from '../protocol-error.ts';
import type { Snapshot } from './snapshot.ts';

export const CAPSULE_VERSION = 1;
const MAX_RECORDS = 2 ** 25;

/** Stands for a hash that was dropped. */
export const BLANK_HASH: Uint8Array = new Uint8Array(32);

/** Since the entry before. */
const time = { afterMs: uint, logical: uint };
/** `step` counts back through the calls so far, from 1. */
const record = union('capsule record', {
  commitment: { vm },
  call: { ...time, id: correlationId, name: uint, input: optional(payload) },
  begin: { ...time, step: uint, attempt: uint },
  retry: { ...time, step: uint, retryAtMs: optional(uint) },
  end: { ...time, step: uint, output: optional(payload) },
  whole: { ...time, op: operation },
});
type CapsuleRecord = Infer<typeof record>;

export const capsule = versioned(
  'capsule',
  CAPSULE_VERSION,
  struct({ names: list(functionName, MAX_RECORDS), records: list(record, MAX_RECORDS) }),
);
export type Capsule = Infer<typeof capsule>;

/** Gives the same for a journal as for an earlier checkpoint with the entries since. */
export function buildCapsule(entries: Entry[], { live }: Snapshot): Capsule {
  const isLive = new Set(live.map(({ position }) => position));
  const { compared, signedFor } = callsOfNote(entries, isLive);
  const names = new Map<string, number>();
  const ordinals = new Map<string, number>();
  const records: CapsuleRecord[] = [];
  let [calls, clockMs] = [0, 0];

  for (const [position, { at, op }] of entries.entries()) {
    if (op.type === 'transcript.commit') {
      if (!isLive.has(position)) records.push({ type: 'commitment', vm: op.vm });
      continue;
    }
    const when = { afterMs: at.physicalMs - clockMs, logical: at.logical };
    clockMs = at.physicalMs;
    if (op.type === 'step.call') ordinals.set(op.id, calls++);
    if (isLive.has(position)) continue;
    const step = 'id' in op ? calls - (ordinals.get(op.id) ?? calls) : 0;

    if (op.type === 'step.call' && !signedFor.has(position)) {
      const name = names.get(op.name) ?? names.size;
      names.set(op.name, name);
      records.push({
        type: 'call',
        ...when,
        id: op.id,
        name,
        input: compared.has(position) ? op.input : null,
      });
    } else if (op.type === 'step.begin') {
      records.push({ type: 'begin', ...when, step, attempt: op.attempt });
    } else if (op.type === 'step.error' && op.willRetry && !op.act) {
      records.push({ type: 'retry', ...when, step, retryAtMs: op.retryAtMs });
    } else if (op.type === 'step.end' && !op.act) {
      records.push({ type: 'end', ...when, step, output: op.output });
    } else {
      records.push({ type: 'whole', ...when, op });
    }
  }
  return { names: [...names.keys()], records };
}

/**
 * A replay may yet be held against the last commitment, and against one with an open step or a hook, so the calls of
 * those are `compared` and keep their arguments. An owner's signature covers the whole call that it is `signedFor`.
 */
function callsOfNote(entries: Entry[], isLive: Set<number>): Record<'compared' | 'signedFor', Set<number>> {
  const [compared, signedFor] = [new Set<number>(), new Set<number>()];
  const callOf = new Map<string, number>();
  let group: number[] = [];
  let isCompared = false;
  const close = (): void => group.forEach((position) => isCompared && compared.add(position));
  for (const [position, { op }] of entries.entries()) {
    if (op.type === 'transcript.commit') {
      close();
      [group, isCompared] = [[], isLive.has(position)];
    } else if (op.type === 'step.call') {
      callOf.set(op.id, position);
      group.push(position);
      isCompared ||= isLive.has(position);
    } else if (op.type === 'hook.await') {
      isCompared = true;
    } else if ((op.type === 'step.end' || op.type === 'step.error') && op.act) {
      signedFor.add(callOf.get(op.id) ?? -1);
    }
  }
  close();
  return { compared, signedFor };
}

const unfit = (): ProtocolError =>
  new ProtocolError('ENCODING_INVALID', 'The capsule does not fit its snapshot.');

/** Every entry before the snapshot's position. */
export function expandCapsule({ names, records }: Capsule, { position, live, state }: Snapshot): Entry[] {
  if (records.length + live.length !== position) throw unfit();
  const entries: Entry[] = [];
  const calls: string[] = [];
  let [nextLive, seq, clock] = [0, 0, HLC_ZERO];

  const present = <T>(value: T | undefined): T => {
    if (value === undefined) throw unfit();
    return value;
  };
  function operationOf(kept: CapsuleRecord): Operation {
    const id = 'step' in kept ? present(calls[calls.length - kept.step]) : '';
    switch (kept.type) {
      case 'commitment':
        return {
          type: 'transcript.commit',
          seq,
          stateHash: BLANK_HASH,
          intents: [],
          vm: kept.vm,
          bridge: null,
        };
      case 'call': {
        const name = present(names[kept.name]);
        return { type: 'step.call', id: kept.id, name, argsHash: BLANK_HASH, input: kept.input };
      }
      case 'begin':
        return { type: 'step.begin', id, attempt: kept.attempt, owner: null, ack: null };
      case 'retry':
        return { type: 'step.error', id, error: null, willRetry: true, retryAtMs: kept.retryAtMs, act: null };
      case 'end':
        return { type: 'step.end', id, output: kept.output, act: null };
      case 'whole':
        return kept.op;
    }
  }
  function next(): Entry {
    if (live[nextLive]?.position === entries.length) return present(live[nextLive++]).entry;
    const kept = present(records[entries.length - nextLive]);
    const at =
      kept.type === 'commitment'
        ? clock
        : { physicalMs: clock.physicalMs + kept.afterMs, logical: kept.logical };
    return { at, op: operationOf(kept) };
  }

  while (entries.length < position) {
    const each = next();
    entries.push(each);
    if (each.op.type === 'step.call') calls.push(each.op.id);
    if (each.op.type !== 'transcript.commit') [seq, clock] = [seq + 1, each.at];
  }
  if (seq !== state.seq || clock.physicalMs !== state.clock.physicalMs) throw unfit();
  return entries;
}
