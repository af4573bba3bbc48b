import {
  type Event,
  type Hook,
  slotToEventId,
  type Step,
  type Wait,
  type WorkflowRun,
} from '@workflow/world';
import { serialiseJson } from '../../../core/engine/json-values.ts';
import type { ResolveData } from '../../../core/engine/world/calls.ts';
import type { Journal } from '../../../core/journal/journal.ts';
import { openRemark } from '../../../core/journal/remarks.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { fromUtf8, toHex } from '../../../core/protocol/bytes.ts';
import type { Entry, Op } from '../../../core/protocol/entry.ts';
import type { Envelope } from '../../../core/protocol/envelope.ts';
import { deploymentIdOf } from '../../../core/protocol/manifest.ts';
import type { RunStatus } from '../../../core/protocol/transcript.ts';
import type { HookView, RunView, SleepView, StepView } from '../../../core/journal/run-view.ts';
import { decisionOf } from './signed-hooks.ts';

type Body = { eventType: Event['eventType']; correlationId?: string; eventData?: object; resumeId?: string };

export interface PresentedRun {
  journal: Pick<Journal, 'runId' | 'manifest' | 'sealer' | 'vm'> & {
    transcript: { current: { status: RunStatus } };
  };
  view: RunView;
}

const dateOf = (ms: number | null | undefined): Date | undefined =>
  typeof ms === 'number' ? new Date(ms) : undefined;

/** Leaves out the fields that have no value, as the SDK's own Worlds do. */
function defined<T extends object>(fields: T): T {
  const kept: Partial<T> = {};
  for (const name in fields) if (fields[name] !== undefined) kept[name] = fields[name];
  return kept as T;
}

/** Shows a run's entries as the SDK's entities and events, for one answer. It opens each payload once. */
export class Presenter {
  readonly #journal: PresentedRun['journal'];
  readonly #view: RunView;
  readonly #resolveData: ResolveData;
  readonly #opened: Map<Envelope, Uint8Array | Promise<Uint8Array | undefined>>;

  /** `known` holds the plaintexts that the caller has at hand. */
  constructor(run: PresentedRun, resolveData: ResolveData, known = new Map<Envelope, Uint8Array>()) {
    this.#journal = run.journal;
    this.#view = run.view;
    this.#resolveData = resolveData;
    this.#opened = known;
  }

  async run(): Promise<WorkflowRun> {
    const { start, end, startedAtMs, updatedAtMs, attributes } = this.#view;
    const { runId, manifest, sealer, transcript } = this.#journal;
    const outcome = end?.op.outcome;
    return defined({
      runId,
      status: transcript.current.status,
      deploymentId: deploymentIdOf(manifest.body.code),
      workflowName: manifest.body.workflow,
      specVersion: manifest.body.specVersion,
      attributes: Object.fromEntries(attributes),
      errorCode: outcome?.type === 'failed' ? (outcome.errorCode ?? undefined) : undefined,
      createdAt: new Date(start.at.physicalMs),
      updatedAt: new Date(updatedAtMs),
      startedAt: dateOf(startedAtMs),
      completedAt: dateOf(end?.at.physicalMs),
      expiredAt: sealer.isErased ? dateOf(end?.at.physicalMs) : undefined,
      executionContext: await this.#context(),
      input: await this.#data(start.op.input),
      dynamicWorkflowCode: await this.#data(start.op.dynamicCode),
      output: outcome?.type === 'completed' ? await this.#data(outcome.output) : undefined,
      error: outcome?.type === 'failed' ? await this.#data(outcome.error) : undefined,
    }) as WorkflowRun;
  }

  async step({ call, status, attempt, startedAtMs, updatedAtMs, end, lastError }: StepView): Promise<Step> {
    return defined({
      runId: this.#journal.runId,
      stepId: call.op.id,
      stepName: call.op.name,
      status,
      attempt,
      specVersion: this.#journal.manifest.body.specVersion,
      createdAt: new Date(call.at.physicalMs),
      updatedAt: new Date(updatedAtMs),
      startedAt: dateOf(startedAtMs),
      completedAt: status === 'completed' || status === 'failed' ? new Date(updatedAtMs) : undefined,
      retryAfter: status === 'pending' ? dateOf(lastError?.op.retryAtMs) : undefined,
      input: await this.#data(call.op.input),
      output: await this.#data(end?.op.output),
      error: await this.#data(lastError?.op.error),
    });
  }

  lastErrorOf({ lastError }: StepView): Promise<unknown> {
    return this.#data(lastError?.op.error);
  }

  wait({ begin, endedAtMs }: SleepView): Wait {
    return defined({
      runId: this.#journal.runId,
      waitId: `${this.#journal.runId}-${begin.op.id}`,
      status: endedAtMs === undefined ? 'waiting' : 'completed',
      specVersion: this.#journal.manifest.body.specVersion,
      resumeAt: new Date(begin.op.wakeAtMs),
      createdAt: new Date(begin.at.physicalMs),
      updatedAt: new Date(endedAtMs ?? begin.at.physicalMs),
      completedAt: dateOf(endedAtMs),
    });
  }

  async hook({ open: { at, op } }: HookView): Promise<Hook> {
    const { header, body } = this.#journal.manifest;
    const { forceClaimedFrom, ...fields } = await this.#hookFields(op);
    return defined({
      ...fields,
      runId: header.runId,
      hookId: op.id,
      ownerId: toHex(header.circle),
      projectId: 'freehold',
      environment: 'freehold',
      specVersion: body.specVersion,
      createdAt: new Date(at.physicalMs),
      claimedFrom: forceClaimedFrom,
    });
  }

  /** `forReplay` honours 'skip-step-inputs', which applies to pages of the log and to nothing else. */
  async event(slot: number, forReplay = false): Promise<Event> {
    const entry = this.#view.events[slot - 1];
    if (!entry)
      throw new FreeholdError('ENTITY_NOT_FOUND', `Event ${slot} of ${this.#journal.runId} was not found.`);
    const { eventType, correlationId, eventData, resumeId } = await this.#body(entry, forReplay);
    return defined({
      runId: this.#journal.runId,
      eventId: slotToEventId(slot),
      eventType,
      specVersion: this.#journal.manifest.body.specVersion,
      createdAt: new Date(entry.at.physicalMs),
      correlationId,
      eventData: eventData && defined(eventData),
      resumeId,
    }) as Event;
  }

  async #body({ op }: Entry, forReplay: boolean): Promise<Body> {
    const correlationId = 'id' in op ? op.id : undefined;
    const stepName = correlationId && this.#view.steps.get(correlationId)?.call.op.name;
    const body = (eventType: Event['eventType'], eventData?: object): Body => ({
      eventType,
      correlationId,
      eventData,
    });
    switch (op.type) {
      case 'run.start':
        return body('run_created', {
          deploymentId: deploymentIdOf(op.manifest.body.code),
          workflowName: op.manifest.body.workflow,
          attributes: Object.fromEntries(op.attributes.map(({ key, value }) => [key, value])),
          executionContext: await this.#context(),
          input: await this.#data(op.input),
        });
      case 'run.begin':
        return body('run_started');
      case 'run.end':
        return this.#ending(op);
      case 'attributes.set': {
        const writer = op.step
          ? { type: 'step', stepId: op.step.id, attempt: op.step.attempt }
          : { type: 'workflow' };
        const eventData = { changes: op.changes, writer, allowReservedAttributes: op.reserved || undefined };
        return { eventType: 'attr_set', correlationId: op.call?.id, eventData };
      }
      case 'step.call': {
        const skipsInput = forReplay && this.#resolveData === 'skip-step-inputs';
        return body('step_created', { stepName, input: skipsInput ? undefined : await this.#data(op.input) });
      }
      case 'step.begin':
        return body('step_started', { stepName, attempt: op.attempt, ownerMessageId: op.owner ?? undefined });
      case 'step.end':
        return body('step_completed', { stepName, result: await this.#data(op.output) });
      case 'step.error': {
        const eventData = { stepName, error: await this.#data(op.error), retryAfter: dateOf(op.retryAtMs) };
        return body(op.willRetry ? 'step_retrying' : 'step_failed', eventData);
      }
      case 'sleep.begin':
        return body('wait_created', { resumeAt: new Date(op.wakeAtMs) });
      case 'sleep.end':
        return body('wait_completed', { resumeAt: dateOf(this.#view.sleeps.get(op.id)?.begin.op.wakeAtMs) });
      case 'hook.await':
        return body('hook_created', await this.#hookFields(op));
      case 'hook.conflict':
        return body('hook_conflict', { token: await this.#text(op.token), conflictingRunId: op.holder });
      case 'hook.receive': {
        const eventData = { token: await this.#tokenOf(op.id), payload: await this.#payloadOf(op) };
        return { ...body('hook_received', eventData), resumeId: op.resume?.id };
      }
      case 'hook.dispose':
        return body('hook_disposed', {
          token: await this.#tokenOf(op.id),
          forceClaimedBy: op.takenBy ?? undefined,
        });
      default:
        throw new FreeholdError('INTERNAL', `${op.type} is not an event of the SDK.`);
    }
  }

  async #ending({ outcome }: Op<'run.end'>): Promise<Body> {
    if (outcome.type === 'completed') {
      return { eventType: 'run_completed', eventData: { output: await this.#data(outcome.output) } };
    }
    if (outcome.type === 'cancelled') {
      const asked = outcome.act?.act;
      const cancelReason = await (asked?.type === 'cancellation'
        ? openRemark(asked.remark, this.#journal.sealer)
        : this.#text(outcome.reason));
      return { eventType: 'run_cancelled', eventData: { cancelReason } };
    }
    const eventData = { error: await this.#data(outcome.error), errorCode: outcome.errorCode ?? undefined };
    return { eventType: 'run_failed', eventData };
  }

  async #hookFields(op: Op<'hook.await'>): Promise<
    Pick<Hook, 'token' | 'metadata' | 'isWebhook' | 'isSystem' | 'tokenRetentionUntil'> & {
      forceClaimedFrom: Hook['claimedFrom'];
    }
  > {
    const from = op.takenFrom;
    return {
      token: (await this.#text(op.token)) ?? '',
      metadata: await this.#data(op.metadata),
      isWebhook: op.webhook,
      isSystem: op.system,
      tokenRetentionUntil: dateOf(op.retainUntilMs),
      forceClaimedFrom: from
        ? { runId: from.runId, hookId: from.hookId, workflowName: from.workflow }
        : undefined,
    };
  }

  /** The journal has the last word on the VM, whatever the host's environment says. */
  async #context(): Promise<Record<string, unknown>> {
    const stored = JSON.parse((await this.#text(this.#view.start.op.context)) ?? '{}') as object;
    return { ...stored, workflowVm: this.#journal.vm };
  }

  async #payloadOf({ payload, act }: Op<'hook.receive'>): Promise<Uint8Array | undefined> {
    if (act?.act.type !== 'ballot' || this.#resolveData === 'none') return this.#data(payload);
    return serialiseJson(await decisionOf(act.act, this.#journal.sealer));
  }

  #tokenOf(hookId: string): Promise<string | undefined> {
    return this.#text(this.#view.hooks.get(hookId)?.open.op.token);
  }

  async #text(sealed: Envelope | null | undefined): Promise<string | undefined> {
    const bytes = await this.#open(sealed);
    return bytes && fromUtf8(bytes);
  }

  #data(sealed: Envelope | null | undefined): Promise<Uint8Array | undefined> {
    return this.#open(this.#resolveData === 'none' ? undefined : sealed);
  }

  async #open(sealed: Envelope | null | undefined): Promise<Uint8Array | undefined> {
    if (!sealed) return undefined;
    if (!this.#opened.has(sealed)) this.#opened.set(sealed, this.#journal.sealer.openOptional(sealed));
    return this.#opened.get(sealed);
  }
}
