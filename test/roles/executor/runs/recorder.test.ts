import { EntityConflictError } from '@workflow/errors';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { Rig, startRig } from '../../../support/executor-rig.ts';
import { bytes, creation, event, HandRun, slotsOf, stepCreated } from '../../../support/hand-run.ts';

const rig = new Rig();
beforeAll(() => rig.start());
afterAll(() => rig.remove());

const upTo = (last: number) => Array.from({ length: last }, (_, index) => index + 1);
const wait = (id: string) => event('wait_created', id, { resumeAt: new Date(5) });

describe('slots', () => {
  test('stay dense when writers race, are refused, and open streams', async () => {
    const run = await HandRun.running(rig);
    await Promise.allSettled(
      upTo(40).flatMap((n) => [
        run.write(stepCreated(`step_${n % 20}`)),
        rig.world.streams.write(run.id, `s${n % 3}`, 'x'),
      ]),
    );
    expect(slotsOf(await run.events())).toEqual(upTo(22));
  });

  test('that a stale writer was bumped over are reported to it', async () => {
    const run = await HandRun.running(rig);
    expect(await run.write(stepCreated('step_1'), { eventCount: 2 })).not.toHaveProperty('events');
    await run.write(stepCreated('step_2'));
    const result = await run.write(wait('wait_1'), { eventCount: 2 });
    expect([slotsOf([result.event!]), slotsOf(result.events), result.hasMore]).toEqual([[5], [3, 4], false]);
    const rest = await rig.world.events.list({ runId: run.id, pagination: { cursor: result.cursor! } });
    expect(slotsOf(rest.data)).toEqual([5]);
  });

  test("after a writer's cursor come back with its write, as a listing would give them", async () => {
    const run = await HandRun.running(rig);
    const { cursor } = await rig.world.events.list({ runId: run.id });
    await run.startStep('step_1');
    const result = await run.completeStep('step_1', { sinceCursor: cursor!, eventCount: 3 });
    const listed = await rig.world.events.list({ runId: run.id, pagination: { cursor: cursor! } });
    expect(slotsOf(result.events)).toEqual([3, 4, 5]);
    expect({ data: result.events, cursor: result.cursor, hasMore: result.hasMore }).toEqual(listed);
  });

  test('are all preloaded by run_started, unless it declines', async () => {
    const run = await HandRun.running(rig);
    await run.write(stepCreated('step_1'));
    expect((await run.write(event('run_started'))).events).toEqual(await run.events());
    expect(await run.write(event('run_started'), { skipPreload: true })).not.toHaveProperty('events');
  });

  test('are not taken by a write with a cursor that nobody gave out', async () => {
    const run = await HandRun.running(rig);
    await expect(run.write(stepCreated('step_1'), { sinceCursor: 'x' })).rejects.toMatchObject({
      status: 400,
    });
    expect(await run.events()).toHaveLength(2);
  });
});

describe('a batch', () => {
  test('takes consecutive slots of one block', async () => {
    const run = await HandRun.running(rig);
    const blocks = await rig.metric('freehold_blocks_total');
    const { results } = await run.batch(...upTo(255).map((n) => stepCreated(`step_${n}`)), wait('wait_1'));
    expect(slotsOf(results.map((result) => result.event!))).toEqual(upTo(258).slice(2));
    expect(await rig.metric('freehold_blocks_total')).toBe(blocks + 1);
  });

  test('answers for each event, and starts only the steps that it created', async () => {
    const run = await HandRun.running(rig);
    await run.write(stepCreated('step_lost'));
    const pair = (id: string) => [stepCreated(id), event('step_started', id)];
    const { results } = await run.batch(...pair('step_lost'), ...pair('step_won'), wait('wait_1'));
    expect(results).toMatchObject([
      { status: 409, error: 'conflict' },
      { status: 409, error: 'conflict' },
      { status: 200 },
      { status: 200, step: { status: 'running', attempt: 1, input: bytes('step_won input') } },
      { status: 200, wait: { status: 'waiting' } },
    ]);
    expect(await rig.world.steps.get(run.id, 'step_lost')).toMatchObject({ status: 'pending' });
  });

  test.each([
    ['run_created', [creation()]],
    ['run_started', [event('run_started')]],
    ['run_cancelled', [event('run_cancelled')]],
    ['hook_created', [event('hook_created', 'hook_1', { token: 't' })]],
    ['hook_disposed', [event('hook_disposed', 'hook_1')]],
    ['attr_set', [event('attr_set', 'attr_1', { changes: [], writer: { type: 'workflow' } })]],
    ['a lazy start', [event('step_started', 'step_2', { stepName: 'work', input: bytes('x') })]],
    ['one wait twice', [wait('wait_1'), event('wait_completed', 'wait_1')]],
    ['too many events', upTo(256).map((n) => wait(`wait_${n}`))],
  ])('with %s is refused whole', async (_, events) => {
    const run = await HandRun.running(rig);
    await expect(run.batch(stepCreated('step_1'), ...events)).rejects.toMatchObject({ status: 400 });
    expect(await run.events()).toHaveLength(2);
  });
});

describe("a hook's payload that is sent again", () => {
  async function received(own: Rig, fields?: object) {
    const run = await HandRun.running(own, fields);
    await run.hook('hook_1', run.id);
    const { event: first } = await run.receive('hook_1', 'payload', 'resume-1');
    const again = async () => (await run.receive('hook_1', 'payload', 'resume-1')).event!.eventId;
    return { run, again, eventId: first!.eventId };
  }

  test('is stored once, even when the sends race', async () => {
    const { run } = await received(rig);
    await Promise.all([1, 2, 3].map(() => run.receive('hook_1', 'payload', 'resume-2')));
    expect((await run.events()).slice(3).map(({ resumeId }) => resumeId)).toEqual(['resume-1', 'resume-2']);
  });

  test('is recognised after the run has ended, and after a restart', async () => {
    const own = await startRig();
    const { run, again, eventId } = await received(own);
    await run.complete();
    expect(await again()).toBe(eventId);
    await own.restart();
    expect(await again()).toBe(eventId);
  });

  test('is recognised after the payloads of the run have been erased', async () => {
    const { run, again, eventId } = await received(rig, {
      attributes: { $retention: '0' },
      allowReservedAttributes: true,
    });
    await run.complete();
    expect(await again()).toBe(eventId);
  });

  test('is refused if it differs, or goes to another hook', async () => {
    const { run } = await received(rig);
    await run.hook('hook_2', `${run.id} 2`);
    await expect(run.receive('hook_1', 'other', 'resume-1')).rejects.toThrow(EntityConflictError);
    await expect(run.receive('hook_2', 'payload', 'resume-1')).rejects.toThrow(EntityConflictError);
  });
});

test('a run at max_events_per_run refuses outsiders, but can still be cancelled', async () => {
  const run = await HandRun.running(await startRig({ max_events_per_run: 10 }));
  await run.hook('hook_1', 'token');
  for (const n of upTo(7)) await run.receive('hook_1', `payload ${n}`);
  await expect(run.receive('hook_1', 'one more')).rejects.toMatchObject({ code: 'LIMIT_EXCEEDED' });
  expect((await run.cancel()).run!.status).toBe('cancelled');
});
