import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { certifyCheckpoints } from '../../../core/coordination/history/certification.ts';
import { takeSeat } from '../../../core/coordination/seat.ts';
import { fromHex } from '../../../core/protocol/bytes.ts';
import { COSIGNATURE } from '../../../core/protocol/checkpoint/certificate.ts';
import { runReceipt } from '../../../core/protocol/checkpoint/receipt.ts';
import { decode } from '../../../core/protocol/codec.ts';
import { Refuted, verifyView } from '../../../roles/indexer/proof/verify-view.ts';
import { configFile } from '../../../sdk/config.ts';
import { testNode } from '../../core/node/test-node.ts';
import { filled } from '../../core/protocol/samples.ts';
import { type Enrolled, inEpoch, type Member, sharedCircle, statusAt } from '../../support/circle.ts';
import { IndexerApi } from '../../support/indexer-api.ts';
import { serve } from '../../support/served.ts';
import { until } from '../../support/terminal.ts';
import { upstream } from '../../support/upstream.ts';

const circle = sharedCircle();
const freehold = async (member: Enrolled, ...args: string[]) => {
  const { stderr, json } = await circle.ask(member, ...args);
  expect(stderr).toBe('');
  return json;
};

it('finishes and verifies a run after every node has pruned and every executor is destroyed', async () => {
  const api = await upstream('middle');
  const [a, b] = await circle.executors({}, {});
  const reader = new IndexerApi(await circle.launch(await circle.enrol('indexer')));
  const [first, second, laggard] = circle.witnesses as [Enrolled, Enrolled, Enrolled];
  // Its first step is finalized, so the reducer knows a certificate on blocks that are to be pruned.
  const careful = await a.start('careful', api.url);
  const { runId } = await freehold(
    a,
    'start',
    'hoarder',
    JSON.stringify(api.url),
    '"go"',
    '40',
    '--checkpoint-quorum',
    '2',
  );
  await until(async () => (await a.inspect(runId)).stepCount > 3);
  await circle.kill(laggard);
  await api.reached('middle');
  await until(async () => (await a.inspect(runId)).hooks.length);

  const made = await freehold(b, 'checkpoint', runId);
  expect(made.cosigners.toSorted()).toEqual([a.name, b.name].sort());
  await freehold(a, 'checkpoint', careful);
  const row = await reader.lists(runId, ({ entries }) => entries >= made.position);
  const { nodes } = await freehold(a, 'prune');
  expect(nodes.filter(({ runs }: any) => runs === 2)).toHaveLength(5);
  expect(nodes.filter(({ problem }: any) => problem)).toMatchObject([{ name: laggard.name }]);

  // Neither the successor nor one of the two witnesses that seal for it ever had the blocks below the checkpoint.
  await Promise.all([circle.destroy(a), circle.destroy(b), circle.kill(first)]);
  const enrolled = await circle.enrol('executor');
  await circle.launch(laggard);
  await circle.launch(first);
  await circle.settled();
  const c = await circle.launch(enrolled);
  await circle.settled();
  await circle.kill(second);
  await inEpoch(1, runId, c);
  await c.call('/v1/hooks', { token: 'go', payload: 'gone' });
  expect((await c.result(runId)).result).toEqual([
    4 * 100_000 + 36 * 3000,
    'middle',
    'gone',
    expect.any(String),
  ]);
  expect((await circle.ask(c, 'stream', runId)).stdout).toBe('"before"\n"after"\n');
  expect(await circle.verified(runId, c)).toMatchObject({
    status: 'completed',
    epochs: 2,
    checkpoint: { hash: made.hash },
  });
  expect((await c.result(careful)).result).toEqual(['before', 'ordinary', 'careful']);

  // An indexer that only ever has snapshots gives the same rows, and can prove them.
  const verification = new IndexerApi(
    await circle.launch(await circle.enrol('indexer'), { FREEHOLD_HISTORY_REPLICA: 'verification' }),
  );
  const [one, other] = await Promise.all(
    [reader, verification].map((each) => each.lists(runId, ({ completedAt }) => completedAt)),
  );
  expect([other, other!.createdAt]).toEqual([one, row.createdAt]);
  const view = await verification.viewOf(runId);
  expect([view.entries.length, view.pruned]).toEqual([one!.entries, made.position]);
  const means = verification.means(fromHex((await statusAt(c)).circle));
  expect(await verifyView(view, means)).toMatchObject({ closures: 1, entries: one!.entries });
  await expect(
    verifyView({ ...view, entries: view.entries.with(5, { ...view.entries[5], atMs: 1 }) }, means),
  ).rejects.toThrow(Refuted);
  expect(circle.errors()).toEqual([]);
}, 180_000);

it('has a leader go on with a run that it has pruned to its last block, and closed', async () => {
  const [a] = await circle.executors({});
  const runId = await a.start('listener', 'pruned');
  await a.hookOf(runId);
  await a.call(`/v1/runs/${runId}/checkpoint`, {});
  await a.call('/v1/prune', {});
  await until(async () => (await (await a.fetch('/metrics')).text()).includes('freehold_open_runs 0'), 250);
  await a.call('/v1/hooks', { token: 'pruned', payload: 'woken' });
  expect((await a.result(runId)).result).toBe('woken');
  expect(await a.inspect(runId)).toMatchObject({ epoch: 0, pruned: true });
});

it('has a cosigner refuse whatever it does not derive itself, and the witnesses whatever is not cosigned', async () => {
  const api = await upstream('two');
  const [a, b] = await circle.executors({}, {});
  const { runId } = await a.call('/v1/runs', {
    workflow: 'errand',
    args: [api.url, 'one', 'two'],
    failover: a.name,
    cosigners: `${a.name},${b.name}`,
    checkpoint_quorum: 2,
  });
  await api.reached('two');
  const { receipt } = await a.call(`/v1/runs/${runId}/checkpoint`, {});
  const honest = decode(runReceipt, Buffer.from(receipt, 'base64')).certificate.cosigned;
  await circle.kill(a);

  const { circle: rogue } = await takeSeat(await testNode(a.data), 'executor', configFile.parse({}));
  const cosigner = rogue.membersIn('executor').find((peer) => rogue.member(peer)!.name === b.name)!;
  await until(() => [cosigner, ...rogue.witnesses].every((peer) => rogue.isConnected(peer)));
  const { proposal } = honest;
  const { checkpoint } = proposal;
  const doctored = (change: object) => ({ ...proposal, checkpoint: { ...checkpoint, ...change } });
  const other = { infohash: filled(9), size: 100 };
  expect(await rogue.ask(cosigner, 'cosign', proposal)).toHaveLength(64);
  for (const [shown, reason] of [
    [doctored({ snapshot: other }), 'another snapshot'],
    [doctored({ capsule: other }), 'another capsule'],
    [doctored({ inventory: other }), 'another inventory'],
    [doctored({ intentsHash: filled(9) }), 'another next intent'],
    [doctored({ stateHash: filled(9) }), 'another transcript'],
    [doctored({ position: checkpoint.position + 1 }), 'another checkpoint'],
    [doctored({ isEnd: true }), 'another checkpoint'],
    [{ ...proposal, expiresAtMs: 1 }, 'another checkpoint'],
    [{ ...proposal, config: filled(9) }, 'another configuration'],
    [{ ...proposal, isReplayed: false }, 'without the replay'],
    [{ ...proposal, atMs: 0 }, 'far from'],
  ] as const)
    await expect(rogue.ask(cosigner, 'cosign', shown)).rejects.toThrow(reason);

  const forged = doctored({ capsule: other });
  const alone = {
    proposal: forged,
    signatures: [{ signer: rogue.keyPair.publicKey, signature: COSIGNATURE.sign(forged, rogue.keyPair) }],
  };
  expect(await certifyCheckpoints(rogue, [alone, honest, { ...honest, proposal: forged }])).toMatchObject([
    { objection: 'cosigners' },
    { cosigned: honest },
    { objection: 'cosigners' },
  ]);
});

it('has a cosigner refuse a run that its own engine would not continue as the leader did', async () => {
  const api = await upstream('here');
  const [a] = await circle.executors({ SITE: 'here' }, {});
  const { runId } = await a.call('/v1/runs', { workflow: 'impure', args: [api.url], checkpoint_quorum: 2 });
  await api.reached('here');
  const { error } = (await circle.ask(a, 'checkpoint', runId)).json;
  expect(error).toMatchObject({
    code: 'CHECKPOINT_REFUSED',
    message: expect.stringContaining('other arguments'),
  });
  await a.call(`/v1/runs/${runId}/cancel`, {});
});

it('spreads children, gives them the terms of their parent, and makes each once across a failover', async () => {
  const names = Array.from('abcdefghijklmnop');
  const api = await upstream(...names, ...names.map((name) => `begot-${name}`));
  const [a, b] = await circle.executors({}, {});
  // An executor that is still loading the bundle is passed over.
  await b.result(await b.start('errand', api.url));
  const { runId } = await a.call('/v1/runs', {
    workflow: 'brood',
    args: [api.url, ...names],
    readiness: 'challenge',
    availability: 'mutual-stake',
    retention: '9d',
  });
  for (const name of names) await Promise.all([api.reached(name), api.reached(`begot-${name}`)]);
  const childrenAt = async (member: Member) => {
    const { data } = await member.call('/v1/runs?workflow=errand&limit=100');
    const ours = data.filter(({ attributes }: any) => attributes.$parentRunId === runId);
    return Promise.all(ours.map((child: any) => member.inspect(child.runId)));
  };
  const before = await childrenAt(b);
  expect(new Set(before.map(({ executor }) => executor))).toEqual(new Set([a.name, b.name]));
  expect(before).toMatchObject(names.map(() => ({ availability: 'mutual-stake' })));

  // Every step that spawns is half-fired, and so is every child's.
  await circle.kill(a);
  for (const name of names) api.release(name);
  expect((await b.result(runId)).result).toEqual(names);
  const after = await childrenAt(b);
  expect(after.map((child) => [child.runId, child.epoch])).toEqual(
    before.map((child) => [child.runId, Number(child.executor === a.name)]),
  );

  await freehold(b, 'checkpoint', runId);
  const { children } = await circle.verified(runId, b);
  const last = await childrenAt(b);
  expect(children).toEqual(
    expect.arrayContaining(last.map((child) => ({ runId: child.runId, checkpoint: child.checkpoint.hash }))),
  );
  expect([children.length, last.every(({ checkpoint }) => checkpoint.expiresAt)]).toEqual([
    names.length,
    true,
  ]);
  expect(circle.errors()).toEqual([]);
});

it('deletes an expired run at every role, and lets no member that was away bring it back', async () => {
  const api = await upstream('filled');
  const soon = { FREEHOLD_EXECUTOR_CHECKPOINT_DELAY_SECONDS: '0' };
  const [a, b] = await circle.executors(soon, soon);
  const custodian = await serve(circle.shell, ['blindpeer', '--data', 'vault'], {
    env: { FREEHOLD_BLINDPEER_EXPIRY_GRACE_SECONDS: '0' },
  });
  await freehold(a, 'custody', 'hire', 'vault', custodian.url);
  const reader = new IndexerApi(
    circle.at(
      (await statusAt(a)).members.find(({ role }) => role === 'indexer') ??
        (await circle.launch(await circle.enrol('indexer'))),
    ),
  );
  const [laggard] = circle.witnesses as [Enrolled];
  const holdersOfBlob = () =>
    readdirSync(circle.shell.path('.'), { recursive: true, withFileTypes: true }).filter(
      (file) =>
        /^\w{64}$/.test(file.name) &&
        Math.round(
          (statSync(join(file.parentPath, file.name), { throwIfNoEntry: false })?.size ?? 0) / 2 ** 20,
        ) === 7,
    ).length;

  const { runId } = await a.call('/v1/runs', { workflow: 'bulky', args: [api.url, 7], retention: '3s' });
  await api.reached('filled');
  await expect.poll(holdersOfBlob, { interval: 250 }).toBe(6);
  await reader.lists(runId, () => true);
  // These two last saw the run unfinished, and one of them as its leader.
  await Promise.all([circle.kill(a), circle.kill(laggard)]);
  expect((await b.result(runId)).status).toBe('completed');
  await expect.poll(holdersOfBlob, { interval: 250 }).toBe(2);
  await until(
    async () => !(await reader.get('/api/runs?limit=100')).data.some((row: any) => row.runId === runId),
  );

  const [back] = await Promise.all([circle.launch(a, soon), circle.launch(laggard)]);
  await expect.poll(holdersOfBlob, { interval: 250 }).toBe(0);
  for (const member of [back, b]) expect((await member.fetch(`/v1/runs/${runId}`)).status).toBe(404);
  expect(api.names()).toEqual(['filled', 'filled']);
  expect((await freehold(b, 'custody', 'audit')).contracts).toMatchObject([{ verdict: 'pass' }]);
  circle.shell.write({ 'record.json': JSON.stringify(await freehold(b, 'custody', 'record', 'vault')) });
  expect(await freehold(b, 'attest', 'add', 'record.json')).toMatchObject({ index: 0, kind: 'custody' });
  expect(circle.errors()).toEqual([]);
}, 180_000);
