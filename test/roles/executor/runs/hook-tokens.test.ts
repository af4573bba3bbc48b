import { HookForceClaimedError, HookNotFoundError } from '@workflow/errors';
import { EventSchema } from '@workflow/world';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { Rig, startRig } from '../../../support/executor-rig.ts';
import { event, HandRun } from '../../../support/hand-run.ts';
import { DAY_MS, shiftClock } from '../../../support/machine-conditions.ts';

const rig = new Rig();
beforeAll(() => rig.start());
afterAll(() => rig.remove());

const retained = () => ({ tokenRetentionUntil: new Date(Date.now() + DAY_MS) });
const holderOf = async (token: string, own = rig) => (await own.world.hooks.getByToken(token)).runId;

async function claim(token: string, fields?: object, own = rig) {
  const run = await HandRun.running(own);
  return { run, result: await run.hook(`hook_${run.id}`, token, fields), hookId: `hook_${run.id}` };
}

test('a token that is held gives a hook_conflict that names the holder', async () => {
  const first = await claim('held');
  const { result } = await claim('held');
  expect(EventSchema.parse(result.event)).toMatchObject({
    eventType: 'hook_conflict',
    eventData: { token: 'held', conflictingRunId: first.run.id },
  });
  expect(result).not.toHaveProperty('hook');
  expect(await rig.world.hooks.get(first.hookId)).toEqual(first.result.hook);
});

test('one of many runs that race for a token gets it', async () => {
  const runs = await Promise.all(Array.from({ length: 8 }, () => HandRun.running(rig)));
  const results = await Promise.all(runs.map((run) => run.hook('hook_1', 'raced')));
  expect(results.flatMap(({ hook }) => hook?.runId ?? [])).toEqual([await holderOf('raced')]);
});

test('disposal frees a token at once, even a retained one', async () => {
  const { run, hookId } = await claim('disposed', retained());
  await run.write(event('hook_disposed', hookId));
  await expect(holderOf('disposed')).rejects.toThrow(HookNotFoundError);
  await expect(rig.world.hooks.get(hookId)).rejects.toThrow(HookNotFoundError);
  await expect(run.receive(hookId, 'late')).rejects.toThrow(HookNotFoundError);
  expect((await claim('disposed')).result.event!.eventType).toBe('hook_created');
});

test("a run's end frees its tokens", async () => {
  await (await claim('ended')).run.complete();
  await expect(holderOf('ended')).rejects.toThrow(HookNotFoundError);
  expect((await claim('ended')).result.event!.eventType).toBe('hook_created');
});

test('a retained token outlasts its run until its time, and takes no payload', async () => {
  const { run, hookId } = await claim('retained', retained());
  await run.complete();
  expect(await holderOf('retained')).toBe(run.id);
  expect((await claim('retained')).result.event!.eventType).toBe('hook_conflict');
  await expect(run.receive(hookId, 'late')).rejects.toThrow(HookNotFoundError);

  shiftClock(DAY_MS);
  expect((await claim('retained')).result.event!.eventType).toBe('hook_created');
});

test('a token over the limit is refused without being quoted', async () => {
  const refusal = await claim('secret'.repeat(400)).catch((error) => error);
  expect(refusal).toMatchObject({ status: 400, message: expect.stringContaining('2048 bytes') });
  expect(refusal.message).not.toContain('secret');
});

describe('a claim by force', () => {
  test("disposes of the holder's hook, and sends its senders on", async () => {
    const victim = await claim('forced');
    const taker = await claim('forced', { force: true });
    expect(taker.result.hook!.claimedFrom).toMatchObject({ runId: victim.run.id, hookId: victim.hookId });
    expect(await holderOf('forced')).toBe(taker.run.id);
    expect((await victim.run.events()).at(-1)).toMatchObject({
      eventType: 'hook_disposed',
      eventData: { forceClaimedBy: { runId: taker.run.id, hookId: taker.hookId } },
    });
    await expect(victim.run.receive(victim.hookId, 'late')).rejects.toThrow(HookForceClaimedError);
  });

  test('leaves one holder when many race', async () => {
    const claims = await Promise.all(Array.from({ length: 6 }, () => claim('stormed', { force: true })));
    const open = await Promise.all(claims.map(({ run }) => rig.world.hooks.list({ runId: run.id })));
    expect(open.flatMap(({ data }) => data.map(({ runId }) => runId))).toEqual([await holderOf('stormed')]);
  });

  test('ends the retention of an ended run for good, even when the indexes are rebuilt', async () => {
    const own = await startRig();
    await (await claim('token', retained(), own)).run.complete();
    const taker = await claim('token', { force: true }, own);
    expect(await holderOf('token', own)).toBe(taker.run.id);
    await taker.run.complete();
    await own.restart({ reindex: true });
    await expect(holderOf('token', own)).rejects.toThrow(HookNotFoundError);
  });
});
