import { type EventResult, slotToEventId, type Step } from '@workflow/world';
import type { Method, Params } from '../../../core/engine/world/calls.ts';
import { FreeholdError } from '../../../core/node/errors.ts';

export interface AttemptTerms {
  runId: string;
  stepId: string;
  /** As the deployment that runs it names the step. */
  stepName: string;
  input: Uint8Array | undefined;
  attempt: number;
  failures: number;
  /** Stands for the earlier attempts, by which the SDK knows when there have been too many. */
  earlierError: Uint8Array;
}

export type Ending =
  | { status: 'completed' | 'failed'; value: Uint8Array | undefined }
  | { status: 'retrying'; retryAtMs: number };

const OVER = "The errand's attempt is over.";

/**
 * The World of one attempt at an errand. The SDK takes it for a queued step of a run that it has, and what it would
 * record as that step's outcome is kept here for the owner to sign.
 */
export class ErrandAttempt {
  ending: Ending | undefined;
  readonly #terms: AttemptTerms;

  constructor(terms: AttemptTerms) {
    this.#terms = terms;
  }

  /** Undefined for a call that the step's own code makes, which goes to the circle like anyone's. */
  answer(method: string, params: unknown): { result: unknown } | undefined {
    const { runId } = this.#terms;
    const isOfRun = (params as { runId?: unknown }).runId === runId;
    if (method === 'events.list' && isOfRun) return { result: this.#list(params as Params<'events.list'>) };
    if (method === 'events.create' && isOfRun) return this.#create(params as Params<'events.create'>);
    // What follows a step's end is a replay of the workflow, and that is the leader's business.
    if (this.ending && (method as Method) === 'queue') return { result: ['msg_errand'] };
    return undefined;
  }

  #create({ event }: Params<'events.create'>): { result: EventResult } | undefined {
    if (event.eventType === 'attr_set' || event.eventType === 'hook_received') return undefined;
    if (event.correlationId !== this.#terms.stepId || this.ending)
      throw new FreeholdError('DELIVERY_FENCED', OVER);
    const bytes = (value: unknown): Uint8Array | undefined =>
      value instanceof Uint8Array ? value : undefined;
    if (event.eventType === 'step_completed')
      this.ending = { status: 'completed', value: bytes(event.eventData.result) };
    if (event.eventType === 'step_failed')
      this.ending = { status: 'failed', value: bytes(event.eventData.error) };
    if (event.eventType === 'step_retrying')
      this.ending = { status: 'retrying', retryAtMs: event.eventData.retryAfter?.getTime() ?? 0 };
    return { result: { step: this.#step } as EventResult };
  }

  get #step(): Step {
    const { runId, stepId, stepName, input, attempt, earlierError } = this.#terms;
    const now = new Date();
    const times = { createdAt: now, updatedAt: now, startedAt: now };
    return {
      runId,
      stepId,
      stepName,
      status: 'running',
      input,
      attempt,
      ...times,
      ...(attempt > 1 && { error: earlierError }),
    };
  }

  /** The step's own events are its recorded failures. The whole log has it pending, so that the SDK replays nothing. */
  #list({ correlationId }: Params<'events.list'>): object {
    const { runId, stepId, stepName, failures } = this.#terms;
    const types = correlationId ? Array<string>(failures).fill('step_retrying') : ['step_created'];
    const data = types.map((eventType, at) => ({
      runId,
      eventId: slotToEventId(at + 1),
      eventType,
      correlationId: stepId,
      createdAt: new Date(),
      eventData: { stepName },
    }));
    return { data, cursor: String(data.length), hasMore: false };
  }
}
