import { expect, it } from 'vitest';
import { MIN_BLOCKS_SKIPPED } from '../../../roles/witness/ledger/recaps.ts';
import { type Enrolled, inEpoch, type Member, replaceWitness, sharedCircle } from '../../support/circle.ts';
import { until } from '../../support/terminal.ts';
import { upstream } from '../../support/upstream.ts';

const circle = sharedCircle();
const metricAt = async (member: Enrolled, name: string) =>
  Number(
    new RegExp(`^freehold_ledger_${name} (.*)`, 'm').exec(
      await (await circle.at(member).fetch('/metrics')).text(),
    )![1],
  );

it("gives a newcomer the reducer's state in place of the ledger's past, and nothing of runs that have expired", async () => {
  const api = await upstream();
  const soon = { FREEHOLD_EXECUTOR_CHECKPOINT_DELAY_SECONDS: '0' };
  const [a, b] = await circle.executors(soon, soon);
  const [first, second, absent] = circle.witnesses as [Enrolled, Enrolled, Enrolled];
  const handOff = async (runId: string, by: Member) =>
    (await by.call('/v1/handoff', { runs: [runId] })).moved[0];
  const waiting = await a.start('listener', 'later');
  await a.hookOf(waiting);
  await circle.kill(absent);
  expect(await handOff(waiting, a)).toMatchObject({ epoch: 1 });

  // Each step of such a run is an event in the ledger.
  const names = Array<string>(MIN_BLOCKS_SKIPPED + 10).fill('step');
  const { runId } = await a.call('/v1/runs', {
    workflow: 'errand',
    args: [api.url, ...names],
    ack: 'finalized',
    retention: '1s',
  });
  await api.reached('step', names.length);
  await until(async () => (await b.fetch(`/v1/runs/${runId}`)).status === 404, 250);
  await expect.poll(() => metricAt(first, 'known_runs'), { interval: 250 }).toBe(1);

  const successors = [];
  for (const old of [first, second]) {
    successors.push(await replaceWitness(circle, old, a));
    await circle.destroy(old);
  }
  const [third, fourth] = successors as [Enrolled, Enrolled];
  for (const newcomer of successors) {
    expect(await metricAt(newcomer, 'skipped_blocks')).toBeGreaterThan(MIN_BLOCKS_SKIPPED);
    expect(await metricAt(newcomer, 'known_runs')).toBe(1);
  }

  // Nobody has the blocks that this one missed, and the next closure needs it to know the one before.
  await circle.launch(absent);
  await expect
    .poll(() => metricAt(absent, 'skipped_blocks'), { interval: 250 })
    .toBe(await metricAt(fourth, 'skipped_blocks'));
  await circle.kill(third);
  await circle.kill(b);
  await inEpoch(2, waiting, a);
  await a.call('/v1/hooks', { token: 'later', payload: 'at last' });
  expect((await a.result(waiting)).result).toBe('at last');
  expect(await circle.verified(waiting, a)).toMatchObject({ epochs: 3 });
  expect(circle.errors()).toEqual([]);
}, 240_000);
