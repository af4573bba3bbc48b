// Which entries an SDK event becomes, and when it is refused. Sealing takes time, so each event is first
// prepared; its decision then runs in the tick that appends, against the run as it is by then.
import {
  type AnyEventRequest,
  type EventRequestOfType,
  validateAttributeChanges,
  validateAttributeEventDataSize,
} from '@workflow/world';
import { plainBytesAside } from '../../../core/engine/plain-bytes.ts';
import type { Sealer } from '../../../core/journal/sealer.ts';
import { FreeholdError, messageOf } from '../../../core/node/errors.ts';
import { inSlices } from '../../../core/node/slices.ts';
import { NO_BYTES, sameBytes, toUtf8 } from '../../../core/protocol/bytes.ts';
import type { Op, Operation } from '../../../core/protocol/entry.ts';
import type { Envelope } from '../../../core/protocol/envelope.ts';
import { type Domain, keyedHasher } from '../../../core/protocol/hash.ts';
import type { AckLevel } from '../../../core/protocol/manifest.ts';
import { approvalIn } from './signed-hooks.ts';
import { isEntry, type RunView, type StepView } from '../../../core/journal/run-view.ts';

const MAX_TOKEN_BYTES = 2048;

/** The entries to append, or the slot of the event that this one repeats. */
export type Decision = { append: Operation[] } | { repeats: number };
export type Decide = (view: RunView, nowMs: number) => Decision;
export type Transition = Exclude<AnyEventRequest, { eventType: 'run_created' | 'hook_created' }>;

const conflict = (message: string): FreeholdError => new FreeholdError('CONFLICT', message);
const timeOf = (date: Date | undefined): number | null => (date ? Math.max(0, date.getTime()) : null);

/** Seals the payloads of one request, and remembers their plaintexts for the answer. */
export class Payloads {
  readonly known = new Map<Envelope, Uint8Array>();
  readonly #sealer: Sealer;

  constructor(sealer: Sealer) {
    this.#sealer = sealer;
  }

  async seal(value: unknown): Promise<Envelope | null> {
    const bytes = bytesOf(value);
    const sealed = await this.#sealer.sealOptional(bytes);
    if (sealed && bytes) this.known.set(sealed, bytes);
    return sealed;
  }

  /** An erased run has ended, so no call that is hashed for it will be recorded. */
  async hash(value: unknown, prefix = NO_BYTES): Promise<Uint8Array> {
    return this.#digest('arguments', prefix, await plainBytesAside(bytesOf(value) ?? NO_BYTES));
  }

  fingerprint(value: unknown): Promise<Uint8Array> {
    return this.#digest('hook payload', NO_BYTES, bytesOf(value) ?? NO_BYTES);
  }

  async #digest(domain: Domain, prefix: Uint8Array, bytes: Uint8Array): Promise<Uint8Array> {
    if (this.#sealer.isErased) return NO_BYTES;
    const hasher = keyedHasher(domain, this.#sealer.runSecret);
    hasher.update(prefix);
    await inSlices(bytes, (slice) => hasher.update(slice));
    return hasher.digest();
  }
}

function bytesOf(value: unknown): Uint8Array | undefined {
  if (value === undefined || value instanceof Uint8Array) return value;
  throw new FreeholdError('REQUEST_INVALID', "A payload must be the bytes of the SDK's serialisation.");
}

export function checkAttributes(check: () => void): void {
  try {
    check();
  } catch (error) {
    throw new FreeholdError('REQUEST_INVALID', `${messageOf(error)}.`);
  }
}

export async function prepare(
  event: Transition,
  payloads: Payloads,
  { resumeId, ack }: { resumeId?: string; ack?: AckLevel } = {},
): Promise<Decide> {
  switch (event.eventType) {
    case 'run_started':
      return beginRun;
    case 'run_completed': {
      const { output } = event.eventData;
      return endRun({
        type: 'completed',
        output: await payloads.seal(output),
        argsHash: await payloads.hash(output),
      });
    }
    case 'run_failed': {
      const { error, errorCode = null } = event.eventData;
      return endRun({ type: 'failed', error: await payloads.seal(error), errorCode });
    }
    case 'run_cancelled': {
      const reason = event.eventData?.cancelReason;
      return endRun({
        type: 'cancelled',
        reason: await payloads.seal(reason ? toUtf8(reason) : undefined),
        act: null,
      });
    }
    case 'attr_set':
      return setAttributes(event, payloads);
    case 'step_created': {
      const call = await stepCall(event.correlationId, event.eventData, payloads);
      return (view) => ({ append: [callStep(view, call)] });
    }
    case 'step_started': {
      const { stepName, input, ownerMessageId = null } = event.eventData ?? {};
      const isLazy = stepName !== undefined && input !== undefined;
      const call = isLazy ? await stepCall(event.correlationId, { stepName, input }, payloads) : undefined;
      return beginStep(event.correlationId, ownerMessageId, ack ?? null, call);
    }
    case 'step_completed': {
      const output = await payloads.seal(event.eventData.result);
      return settleStep({ type: 'step.end', id: event.correlationId, output, act: null });
    }
    case 'step_failed':
    case 'step_retrying': {
      const willRetry = event.eventType === 'step_retrying';
      const retryAtMs = willRetry ? timeOf(event.eventData.retryAfter) : null;
      const error = await payloads.seal(event.eventData.error);
      return settleStep({
        type: 'step.error',
        id: event.correlationId,
        error,
        willRetry,
        retryAtMs,
        act: null,
      });
    }
    case 'wait_created':
      return beginSleep(event.correlationId, timeOf(event.eventData.resumeAt) ?? 0);
    case 'wait_completed':
      return endSleep(event.correlationId);
    case 'hook_received': {
      const { payload } = event.eventData;
      const resume =
        resumeId === undefined ? null : { id: resumeId, payloadHash: await payloads.fingerprint(payload) };
      return receive({
        type: 'hook.receive',
        id: event.correlationId,
        payload: await payloads.seal(payload),
        resume,
        act: null,
      });
    }
    case 'hook_disposed':
      return dispose(event.correlationId);
  }
}

/** A hook's entry as it will be if its token is free. Whether it is, the recorder finds out. */
export async function prepareHook(
  { correlationId: id, eventData }: EventRequestOfType<'hook_created'>,
  tokenHash: Uint8Array,
  payloads: Payloads,
): Promise<Op<'hook.await'>> {
  const text = toUtf8(eventData.token);
  if (text.length > MAX_TOKEN_BYTES) {
    throw new FreeholdError('REQUEST_INVALID', `A hook's token may have at most ${MAX_TOKEN_BYTES} bytes.`);
  }
  const token = await payloads.seal(text);
  if (!token) throw conflict('The run has ended.');
  return {
    type: 'hook.await',
    id,
    argsHash: await payloads.hash(eventData.metadata, tokenHash),
    token,
    tokenHash,
    metadata: await payloads.seal(eventData.metadata),
    webhook: eventData.isWebhook ?? false,
    system: eventData.isSystem ?? false,
    retainUntilMs: timeOf(eventData.tokenRetentionUntil),
    takenFrom: null,
    grant: (await approvalIn(eventData.metadata, Date.now()))?.grant ?? null,
  };
}

/** A run that has ended makes no calls, and no call is made twice. */
export function assertNewCall(view: RunView, id: string): void {
  if (view.end)
    throw conflict(
      `The run has ${view.end.op.outcome.type === 'cancelled' ? 'been ' : ''}${view.end.op.outcome.type}.`,
    );
  if ([view.steps, view.sleeps, view.hooks, view.settledCalls].some((calls) => calls.has(id))) {
    throw conflict(`${id} has already been created.`);
  }
}

function assertNotEnded({ end }: RunView): void {
  if (end) throw new FreeholdError('RUN_ENDED', `The run has already ended as ${end.op.outcome.type}.`);
}

function beginRun(view: RunView): Decision {
  assertNotEnded(view);
  if (view.startedAtMs === undefined) return { append: [{ type: 'run.begin' }] };
  return { repeats: view.events.findIndex(({ op }) => op.type === 'run.begin') + 1 };
}

function endRun(outcome: Op<'run.end'>['outcome']): Decide {
  return ({ end, events }) => {
    if (!end) return { append: [{ type: 'run.end', outcome }] };
    if (outcome.type !== 'cancelled' || end.op.outcome.type !== 'cancelled') {
      throw conflict(`The run has already ended as ${end.op.outcome.type}.`);
    }
    return { repeats: events.findLastIndex(({ op }) => op.type === 'run.end') + 1 };
  };
}

async function setAttributes(
  { correlationId, eventData }: EventRequestOfType<'attr_set'>,
  payloads: Payloads,
): Promise<Decide> {
  const { changes, writer, allowReservedAttributes = false } = eventData;
  const step = writer.type === 'step' ? { id: writer.stepId, attempt: writer.attempt } : null;
  const call =
    !step && correlationId
      ? { id: correlationId, argsHash: await payloads.hash(toUtf8(JSON.stringify(changes))) }
      : null;
  return (view) => {
    assertNewCall(view, call?.id ?? '');
    checkAttributes(() => {
      validateAttributeEventDataSize(eventData);
      validateAttributeChanges(changes, { existingKeys: view.attributes.keys(), allowReservedAttributes });
    });
    return { append: [{ type: 'attributes.set', call, step, changes, reserved: allowReservedAttributes }] };
  };
}

async function stepCall(
  id: string,
  { stepName, input }: { stepName: string; input?: unknown },
  payloads: Payloads,
): Promise<Op<'step.call'>> {
  return {
    type: 'step.call',
    id,
    name: stepName,
    argsHash: await payloads.hash(input),
    input: await payloads.seal(input),
  };
}

function callStep(view: RunView, call: Op<'step.call'>): Op<'step.call'> {
  assertNewCall(view, call.id);
  return call;
}

function unsettledStep(view: RunView, id: string): StepView {
  const step = view.steps.get(id);
  if (!step) throw new FreeholdError('ENTITY_NOT_FOUND', `Step ${id} was not found.`);
  if (step.status === 'completed' || step.status === 'failed')
    throw conflict(`Step ${id} has already ${step.status}.`);
  return step;
}

/** With `call`, this also creates the step. Only the writer that creates it may then run it. */
function beginStep(
  id: string,
  owner: string | null,
  ack: AckLevel | null,
  call: Op<'step.call'> | undefined,
): Decide {
  const begin = (attempt: number): Operation => ({ type: 'step.begin', id, attempt, owner, ack });
  return (view, nowMs) => {
    if (call) return { append: [callStep(view, call), begin(1)] };
    const { attempt, status, lastError } = unsettledStep(view, id);
    assertNotEnded(view);
    const earlyByMs = status === 'pending' ? (lastError?.op.retryAtMs ?? 0) - nowMs : 0;
    if (earlyByMs > 0) {
      const details = { retryAfterSeconds: Math.ceil(earlyByMs / 1000) };
      throw new FreeholdError('TOO_EARLY', `Step ${id} may not be tried again yet.`, { details });
    }
    return { append: [begin(attempt + 1)] };
  };
}

/** A step that was under way when its run ended still records what became of it. */
function settleStep(op: Op<'step.end' | 'step.error'>): Decide {
  return (view) => {
    if (unsettledStep(view, op.id).status !== 'running') assertNotEnded(view);
    return { append: [op] };
  };
}

function beginSleep(id: string, wakeAtMs: number): Decide {
  return (view) => {
    assertNewCall(view, id);
    return { append: [{ type: 'sleep.begin', id, wakeAtMs }] };
  };
}

function endSleep(id: string): Decide {
  return (view) => {
    if (!view.sleeps.has(id)) throw new FreeholdError('ENTITY_NOT_FOUND', `Wait ${id} was not found.`);
    if (view.end || !view.wakeTimes.has(id)) throw conflict(`Wait ${id} is already over.`);
    return { append: [{ type: 'sleep.end', id }] };
  };
}

/** A retry is recognised first, so that it succeeds even when its payload has since ended the run. */
function receive(op: Op<'hook.receive'>): Decide {
  return (view) => {
    const slot = op.resume && view.resumes.get(op.resume.id);
    const first = slot ? view.events[slot - 1] : undefined;
    if (slot && op.resume && isEntry(first, 'hook.receive')) {
      // An erased run has no key with which to hash the payload, so the ids must do.
      const { payloadHash } = op.resume;
      const isSame =
        payloadHash.length === 0 || sameBytes(first.op.resume?.payloadHash ?? NO_BYTES, payloadHash);
      if (first.op.id === op.id && isSame) return { repeats: slot };
      throw conflict('This resume id was already used for another hook or payload.');
    }
    const hook = view.hooks.get(op.id);
    const takenBy = hook?.disposal?.op.takenBy;
    if (takenBy)
      throw new FreeholdError('HOOK_TAKEN', 'Another hook has taken this token.', { details: takenBy });
    if (!hook || hook.disposal || view.end) throw hookNotFound();
    return { append: [op] };
  };
}

function dispose(id: string): Decide {
  return (view) => {
    const hook = view.hooks.get(id);
    if (hook?.disposal) throw conflict(`Hook ${id} has already been disposed.`);
    if (!hook || view.end) throw hookNotFound();
    return { append: [{ type: 'hook.dispose', id, takenBy: null }] };
  };
}

export const hookNotFound = (): FreeholdError =>
  new FreeholdError(
    'HOOK_NOT_FOUND',
    'No open hook matches. Its run may have ended, or not have reached it yet.',
  );
