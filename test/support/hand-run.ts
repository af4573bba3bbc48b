import { type CreateEventParams, eventIdToSlot, SPEC_VERSION_CURRENT, type World } from '@workflow/world';
import { monotonicFactory } from 'ulid';

const newUlid = monotonicFactory();

export const WORKFLOW = 'workflow//./app//flow';
export const QUEUE = `__wkf_workflow_${WORKFLOW}` as const;

export const bytes = (text: string) => new TextEncoder().encode(text);
export const textOf = (value: unknown) => new TextDecoder().decode(value as Uint8Array);
export const newRunId = () => `wrun_${newUlid()}`;
export const slotsOf = (events: { eventId: string }[] = []) =>
  events.map(({ eventId }) => eventIdToSlot(eventId));

export function event(eventType: string, correlationId?: string, eventData?: object): any {
  return {
    eventType,
    specVersion: SPEC_VERSION_CURRENT,
    ...(correlationId && { correlationId }),
    ...(eventData && { eventData }),
  };
}

export const creation = (fields: object = {}) =>
  event('run_created', undefined, {
    deploymentId: 'app',
    workflowName: WORKFLOW,
    input: bytes('input'),
    ...fields,
  });
export const stepCreated = (id: string) =>
  event('step_created', id, { stepName: 'work', input: bytes(`${id} input`) });

/** A run whose events the test writes itself. It follows its rig's World across restarts. */
export class HandRun {
  readonly id: string;
  readonly #rig: { world: World };

  constructor(rig: { world: World }, id = newRunId()) {
    this.#rig = rig;
    this.id = id;
  }

  static async pending(rig: { world: World }, fields?: object) {
    const run = new HandRun(rig);
    await run.write(creation(fields));
    return run;
  }

  static async running(rig: { world: World }, fields?: object) {
    const run = await HandRun.pending(rig, fields);
    await run.write(event('run_started'));
    return run;
  }

  write(request: any, params?: CreateEventParams) {
    return this.#rig.world.events.create(this.id, request, params);
  }

  batch(...events: any[]) {
    return this.#rig.world.events.createBatch!(
      this.id,
      events.map((each) => ({ event: each })),
    );
  }

  queue(fields: object = {}, options?: { delaySeconds?: number; idempotencyKey?: string }) {
    return this.#rig.world.queue(QUEUE, { runId: this.id, ...fields }, options);
  }

  startStep(id: string, params?: CreateEventParams) {
    return this.write(event('step_started', id, { stepName: 'work', input: bytes(`${id} input`) }), params);
  }

  completeStep(id: string, params?: CreateEventParams) {
    return this.write(event('step_completed', id, { result: bytes(`${id} result`) }), params);
  }

  hook(id: string, token: string, fields: object = {}) {
    return this.write(event('hook_created', id, { token, ...fields }));
  }

  receive(id: string, payload: string, resumeId?: string) {
    return this.write(event('hook_received', id, { payload: bytes(payload) }), { resumeId });
  }

  complete() {
    return this.write(event('run_completed', undefined, { output: bytes('output') }));
  }

  cancel() {
    return this.write(event('run_cancelled'));
  }

  get() {
    return this.#rig.world.runs.get(this.id);
  }

  async events(): Promise<any[]> {
    return (await this.#rig.world.events.list({ runId: this.id })).data;
  }

  async types() {
    return (await this.events()).map(({ eventType }) => eventType);
  }
}
