import {
  type AnyEventRequest,
  eventIdToSlot,
  type EventRequestOfType,
  type EventResult,
} from '@workflow/world';
import type { Method, Params, ResolveData } from '../../../core/engine/world/calls.ts';
import { Mirroring } from '../../../core/journal/mirroring.ts';
import { RunView } from '../../../core/journal/run-view.ts';
import type { Sealer } from '../../../core/journal/sealer.ts';
import { FreeholdError, messageOf } from '../../../core/node/errors.ts';
import type { Entry } from '../../../core/protocol/entry.ts';
import type { Code, Manifest, Vm } from '../../../core/protocol/manifest.ts';
import { eventsBetween, slotOf } from '../runs/paging.ts';
import { type PresentedRun, Presenter } from '../runs/presenter.ts';
import { type Call, callOf } from './calls.ts';

/** The SDK replays again after some refusals, and would do so for ever. */
const MAX_TRIES_PER_CALL = 2;
const MAX_PRETENDED_CHANGES = 16;
const CURTAIN = 'A rehearsal records nothing.';

export interface RehearsedRun {
  manifest: Manifest;
  sealer: Sealer;
  /** The canonical stream, as an Audit has read it. */
  entries: Entry[];
}

export const codeOfRun = ({ manifest, entries }: Pick<RehearsedRun, 'manifest' | 'entries'>): Code =>
  Mirroring.of(entries).code ?? manifest.body.code;

class Refusal extends FreeholdError {}

/**
 * The World of one replay with no effects. It shows the entries before `length`, and notes the calls that
 * the SDK asks to record. Each refusal is the one after which the SDK still tries its other calls.
 */
export class Rehearsal {
  /** By correlation id. */
  readonly calls = new Map<string, Call>();
  /** Whether the workflow returned or threw. The SDK then drops steps that it has not started. */
  hasEnded = false;
  /** The position of the entry that the SDK could not replay. */
  stuckAt: number | undefined;
  readonly #run: PresentedRun;
  /** The position of the entry in each slot. */
  readonly #positions: number[] = [];
  readonly #tries = new Map<string, number>();
  #hasBegun = false;
  #failure: FreeholdError | undefined;

  constructor({ manifest, sealer, entries }: RehearsedRun, length: number, vm: Vm) {
    const view = new RunView();
    for (const [position, entry] of entries.slice(0, length).entries()) {
      view.observe(entry);
      if (view.events.length > this.#positions.length) this.#positions.push(position);
    }
    const transcript = { current: { status: 'running' } } as const;
    this.#run = { journal: { runId: manifest.header.runId, manifest, sealer, transcript, vm }, view };
  }

  /** Takes a World call whose parameters have been validated. */
  async answer(method: string, params: unknown): Promise<unknown> {
    try {
      return await this.#answer(method as Method, params);
    } catch (error) {
      // The SDK may swallow this, or take it for the workflow's failure.
      if (!(error instanceof Refusal)) this.#failure ??= FreeholdError.from(error);
      throw error;
    }
  }

  /** Throws unless what was noted is the engine's own doing. `thrown` is how its delivery failed, if it did. */
  assertPlayed(thrown: unknown): void {
    if (this.#failure) throw this.#failure;
    if (thrown !== undefined && !messageOf(thrown).includes(CURTAIN)) throw FreeholdError.from(thrown);
    if (!this.#hasBegun) throw new FreeholdError('HOST_UNREACHABLE', 'The host did not replay the run.');
  }

  #answer(method: Method, params: unknown): unknown {
    switch (method) {
      case 'events.create':
        return this.#create(params as Params<'events.create'>);
      case 'events.createBatch':
        for (const event of (params as Params<'events.createBatch'>).events) this.#note(event);
        throw new Refusal('DELIVERY_FENCED', CURTAIN);
      case 'events.list': {
        const { pagination, resolveData } = params as Params<'events.list'>;
        return this.#eventsAfter(slotOf(pagination?.cursor) ?? 0, resolveData);
      }
      case 'runs.get':
        return new Presenter(this.#run, (params as Params<'runs.get'>).resolveData).run();
      case 'queue':
        return (params as Params<'queue'>).messages.map(({ payload }) => {
          if ('replayDivergence' in payload && payload.replayDivergence)
            this.#noteStuck(payload.replayDivergence.eventId);
          return 'msg_rehearsed';
        });
      default:
        throw new Refusal('DELIVERY_FENCED', CURTAIN);
    }
  }

  async #create({ event, resolveData }: Params<'events.create'>): Promise<EventResult> {
    if (event.eventType === 'run_started') {
      this.#hasBegun = true;
      const { data: events, cursor, hasMore } = await this.#eventsAfter(0, resolveData);
      return { run: await new Presenter(this.#run, resolveData).run(), events, cursor, hasMore };
    }
    if (this.#note(event) > MAX_TRIES_PER_CALL) throw new Refusal('DELIVERY_FENCED', CURTAIN);
    if (event.eventType === 'attr_set') this.#pretend(event);
    // Told that another delivery has a step, the SDK replays again. Told to wait, it returns.
    throw new Refusal(event.eventType === 'step_started' ? 'EXECUTOR_BUSY' : 'CONFLICT', CURTAIN);
  }

  /** Returns how often this call has been tried. */
  #note(event: AnyEventRequest): number {
    if (event.eventType === 'run_completed' || event.eventType === 'run_failed') this.hasEnded = true;
    if (event.eventType === 'run_failed' && event.eventData.errorCode === 'CORRUPTED_EVENT_LOG')
      this.#noteStuck();
    const call = callOf(event);
    if (!call) return 0;
    if (!this.calls.has(call.id)) this.calls.set(call.id, call);
    const tries = (this.#tries.get(call.id) ?? 0) + 1;
    this.#tries.set(call.id, tries);
    return tries;
  }

  #noteStuck(eventId = ''): void {
    this.stuckAt ??= this.#positions[(eventIdToSlot(eventId) ?? 0) - 1] ?? this.#positions.at(-1);
  }

  /** The SDK starts no step until it has read back a change of attributes, so this replay is shown one. */
  #pretend({ correlationId: id = '', eventData }: EventRequestOfType<'attr_set'>): void {
    const { view } = this.#run;
    if (view.settledCalls.has(id) || view.events.length >= this.#positions.length + MAX_PRETENDED_CHANGES)
      return;
    const { changes, allowReservedAttributes: reserved = false } = eventData;
    const call = { id, argsHash: new Uint8Array() };
    const { at } = view.events.at(-1) ?? view.start;
    view.observe({ at, op: { type: 'attributes.set', call, step: null, changes, reserved } });
  }

  #eventsAfter(slot: number, resolveData: ResolveData): ReturnType<typeof eventsBetween> {
    return eventsBetween(new Presenter(this.#run, resolveData), slot, this.#run.view.events.length);
  }
}
