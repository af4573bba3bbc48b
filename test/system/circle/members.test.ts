import { expect, it } from 'vitest';
import { readEnrolled } from '../../../cli/enrolment.ts';
import { takeSeat } from '../../../core/coordination/seat.ts';
import { Keyholder } from '../../../core/keys/keyholder.ts';
import { configFile } from '../../../sdk/config.ts';
import { testNode } from '../../core/node/test-node.ts';
import { coded } from '../../core/protocol/coded.ts';
import {
  type Enrolled,
  inEpoch,
  type Member,
  replaceWitness,
  sharedCircle,
  statusAt,
  witnessesAt,
} from '../../support/circle.ts';
import { until } from '../../support/terminal.ts';
import { upstream } from '../../support/upstream.ts';

const circle = sharedCircle();

it('replaces all three witnesses under load, and has every acknowledged step when the executor is lost too', async () => {
  const [leader] = await circle.executors({});
  const api = await upstream();
  const asleep = await leader.start('listener', 'later');
  await leader.hookOf(asleep);
  const acknowledged: string[] = [];
  let isOver = false;
  const load = (async () => {
    while (!isOver) {
      const runId = await leader.start(
        'errand',
        api.url,
        `a${acknowledged.length}`,
        `b${acknowledged.length}`,
      );
      expect((await leader.result(runId)).status).toBe('completed');
      acknowledged.push(runId);
    }
  })();
  for (const old of [...circle.witnesses]) {
    const before = acknowledged.length;
    await Promise.race([load, replaceWitness(circle, old, leader)]);
    expect(acknowledged.length).toBeGreaterThan(before);
    expect((await circle.at(old).process.ended).stderr).toContain('has been removed');
    await circle.destroy(old);
  }
  isOver = true;
  await load;
  await circle.destroy(leader);

  const [heir] = await circle.executors({});
  for (const [at, runId] of acknowledged.entries())
    expect((await heir.result(runId)).result).toEqual([`a${at}`, `b${at}`]);
  expect(api.requests).toHaveLength(2 * acknowledged.length);
  await inEpoch(1, asleep, heir);
  await heir.call('/v1/hooks', { token: 'later', payload: 'woken' });
  expect((await heir.result(asleep)).result).toBe('woken');
  await circle.verified(asleep, heir);
}, 240_000);

it('removes an executor, whose runs go on, and whose keys open none of what follows', async () => {
  const [staying, removed] = await circle.executors({}, { SITE: 'leaving' });
  const [theirs, ours] = [await removed.start('listener', 'theirs'), await staying.start('listener', 'ours')];
  await Promise.all([removed.hookOf(theirs), staying.hookOf(ours)]);
  await circle.kill(removed);
  expect((await circle.ask(staying, 'member', 'remove', removed.name)).json.removed).toBe(removed.name);
  const later = await staying.start('listener', 'later');
  await staying.hookOf(later);
  await inEpoch(1, theirs, staying);
  for (const token of ['theirs', 'ours', 'later']) await staying.call('/v1/hooks', { token, payload: token });
  for (const runId of [theirs, ours, later]) expect((await staying.result(runId)).status).toBe('completed');
  await circle.verified(theirs, staying);

  const again = await circle.ask(removed, 'executor');
  expect(again.stdout + again.stderr).toContain('has been removed');
  await circle.kill(staying, 'SIGTERM');
  const keyholderAt = async ({ data }: Member) => {
    const { membership } = await readEnrolled(data);
    return new Keyholder(membership.keyholder!, membership.rotations);
  };
  const [old, current] = [await keyholderAt(removed), await keyholderAt(staying)];
  const node = await testNode(circle.at(await stopped(circle.witnesses[0]!)).data);
  const { archive } = await takeSeat(node, 'witness', configFile.parse({}));
  for (const runId of [theirs, ours, later]) {
    const { keyring } = (await archive.get(runId))!;
    expect(current.unwrap(keyring!).at(-1)!.generation).toBe(1);
    expect(() => old.unwrap(keyring!)).toThrow(coded('KEY_UNAVAILABLE'));
  }
});

async function stopped(member: Enrolled) {
  await circle.at(member).process.kill('SIGTERM');
  return member;
}

it('replaces a dead witness and shrinks to one, with every executor switched off', async () => {
  const [dead, second, last] = circle.witnesses as [Enrolled, Enrolled, Enrolled];
  await circle.destroy(dead);
  await replaceWitness(circle, dead, circle.at(last));
  for (const { name } of [second, circle.witnesses[0]!])
    expect((await circle.ask(last, 'member', 'remove', name)).json.removed).toBe(name);
  expect(await witnessesAt(circle.at(last))).toEqual([last.name]);
  expect((await circle.ask(last, 'member', 'remove', last.name)).json.error.message).toContain(
    'at least one witness',
  );

  const { members } = await statusAt(circle.at(last));
  const name = members.find((each) => each.role === 'executor' && each.name !== 'founder')!.name;
  const executor = await circle.launch({ name, role: 'executor' });
  await until(async () => (await statusAt(executor)).quorum.witnesses === 1);
  const api = await upstream();
  const { runId } = await executor.call('/v1/runs', {
    workflow: 'errand',
    args: [api.url, 'on'],
    ack: 'finalized',
  });
  expect((await executor.result(runId)).result).toEqual(['on']);
});
