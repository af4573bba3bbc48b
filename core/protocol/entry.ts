import { certifiedAct, optionalAct } from './acts/act.ts';
import { hookGrant } from './acts/ballot.ts';
import { bool, type Infer, list, optional, set, struct, text, uint, union, versioned } from './codec.ts';
import { type Envelope, payload } from './envelope.ts';
import { basisKind } from './epoch.ts';
import { hash32 } from './hash.ts';
import { hlc } from './hlc.ts';
import { correlationId as id, type Intent, intents, NO_ARGUMENTS } from './intent.ts';
import { ackLevel, code, type Code, functionName, manifest, runId, vm } from './manifest.ts';
import { publicKey } from './signature.ts';

const MAX_STREAM_NAME_BYTES = 1024;
export const MAX_COMMIT_ENTRIES = 512;
/** The most steps, sleeps, hooks, children or streams that a run may have open at once, of each. */
export const MAX_OPEN = 100_000;

export const streamName = text(MAX_STREAM_NAME_BYTES);
const attributeKey = text(1024);
const attributeValue = text(1024);
export const attributes = set(struct({ key: attributeKey, value: attributeValue }), 256, ({ key }) => key);
const hookRef = { runId, hookId: id };
const coreCut = { length: uint, treeHash: hash32 };

const outcome = union('outcome', {
  completed: { output: optional(payload), argsHash: hash32 },
  failed: { error: optional(payload), errorCode: optional(text(128)) },
  cancelled: { reason: optional(payload), act: optionalAct },
});
export type Outcome = Infer<typeof outcome>;

/** An `act` is the assent of another party, without which the entry would not stand. See acts/assents.ts. */
export const operation = union('entry type', {
  // The SDK's events. Each takes one slot of the run's event log.
  'run.start': {
    manifest,
    input: optional(payload),
    context: optional(payload),
    dynamicCode: optional(payload),
    attributes,
  },
  'run.begin': {},
  'run.end': { outcome },
  'step.call': { id, name: functionName, argsHash: hash32, input: optional(payload) },
  /** `owner` is the delivery that runs the step inline; `ack` overrides the run's level. */
  'step.begin': { id, attempt: uint, owner: optional(id), ack: optional(ackLevel) },
  'step.end': { id, output: optional(payload), act: optionalAct },
  'step.error': {
    id,
    error: optional(payload),
    willRetry: bool,
    retryAtMs: optional(uint),
    act: optionalAct,
  },
  'sleep.begin': { id, wakeAtMs: uint },
  'sleep.end': { id },
  'hook.await': {
    id,
    argsHash: hash32,
    token: payload,
    tokenHash: hash32,
    metadata: optional(payload),
    webhook: bool,
    system: bool,
    retainUntilMs: optional(uint),
    takenFrom: optional(struct({ ...hookRef, workflow: functionName })),
    grant: optional(hookGrant),
  },
  'hook.conflict': { id, argsHash: hash32, token: payload, holder: runId },
  'hook.receive': {
    id,
    payload: optional(payload),
    resume: optional(struct({ id, payloadHash: hash32 })),
    act: optionalAct,
  },
  'hook.dispose': { id, takenBy: optional(struct(hookRef)) },
  'attributes.set': {
    call: optional(struct({ id, argsHash: hash32 })),
    step: optional(struct({ id, attempt: uint })),
    changes: list(struct({ key: attributeKey, value: optional(attributeValue) }), 256),
    reserved: bool,
  },

  // Facts that the SDK never sees.
  'stream.open': { name: streamName, coreKey: hash32 },
  'stream.close': { name: streamName, ...coreCut },
  'child.spawn': { runId, genesisKey: hash32 },
  'child.join': { runId, checkpointHash: hash32 },
  'manifest.ack': { previous: hash32, chainHead: hash32, act: certifiedAct },
  /** Never stored in a core: readers derive it from the final closure of the epoch before. */
  'epoch.open': {
    epoch: uint,
    closed: struct({ coreKey: hash32, fork: uint, ...coreCut }),
    streams: set(struct({ name: streamName, ...coreCut }), MAX_OPEN, ({ name }) => name),
    coreKey: hash32,
    executor: publicKey,
    basis: basisKind,
  },

  // A statement about the transcript, which the fold therefore skips.
  'transcript.commit': {
    seq: uint,
    stateHash: hash32,
    intents,
    vm,
    /** The same state under a later contract, which the run follows from here on. */
    bridge: optional(struct({ contract: text(64), stateHash: hash32 })),
  },

  // From `mirror.begin` to `mirror.end` another World advances the run, and its events are copied here.
  /** `slot` is the last of that World's log for which the entries so far account. */
  'mirror.begin': { app: text(128), slot: uint },
  /** That World's next event is one that the fold would refuse, such as a repeat. */
  'mirror.skip': {},
  /** That World's time for the next event, which replay reads and this journal's clock cannot show. */
  'mirror.stamp': { atMs: uint },
  /** The circle takes the run, and advances it on this code. */
  'mirror.end': { code },
});

export type Operation = Infer<typeof operation>;
export type Op<T extends Operation['type']> = Extract<Operation, { type: T }>;

export const entry = struct({ at: hlc, op: operation });
export type Entry<T extends Operation['type'] = Operation['type']> = Omit<Infer<typeof entry>, 'op'> & {
  op: Op<T>;
};

/** One block of an epoch's core. `position` is that of its first entry in the run's canonical stream. */
export const commit = versioned(
  'commit',
  1,
  struct({ position: uint, entries: list(entry, MAX_COMMIT_ENTRIES) }),
);
export type Commit = Infer<typeof commit>;

/** The call of the orchestrator that an entry records, if it records one. */
export function intentOf(op: Operation): Intent | null {
  switch (op.type) {
    case 'step.call':
      return { kind: 'step', name: op.name, id: op.id, argsHash: op.argsHash };
    case 'sleep.begin':
      return { kind: 'sleep', name: '', id: op.id, argsHash: NO_ARGUMENTS };
    case 'hook.await':
    case 'hook.conflict':
      return { kind: 'hook', name: '', id: op.id, argsHash: op.argsHash };
    case 'attributes.set':
      return op.call && { kind: 'attributes', name: '', ...op.call };
    case 'run.end':
      // A failure may be the runtime's doing, and a cancellation is never the orchestrator's.
      return op.outcome.type === 'completed'
        ? { kind: 'end', name: '', id: '', argsHash: op.outcome.argsHash }
        : null;
    default:
      return null;
  }
}

/** Not those in its act: a result there is the entry's own, and a remark counts only if it is inline. */
export function envelopesOf(op: Operation): Envelope[] {
  const fields: unknown[] = Object.values(op.type === 'run.end' ? op.outcome : op);
  return fields.filter((field): field is Envelope => field instanceof Object && 'keyId' in field);
}

/** The code that an entry pins its run to, if it pins any. */
export function codePinnedBy(op: Operation): Code | undefined {
  if (op.type === 'run.start') return op.manifest.body.code;
  return op.type === 'mirror.end' ? op.code : undefined;
}
