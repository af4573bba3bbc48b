// Two organisations in one circle: `main`, which buys, and `supplier`.
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { beforeAll, describe, expect, it } from 'vitest';
import { fixtureBundle } from '../../support/bundles.ts';
import { inEpoch, type Member, sharedCircle } from '../../support/circle.ts';
import { approvalOf, Respondent } from '../../support/respondent.ts';
import { ROOT } from '../../support/scratch.ts';
import { until } from '../../support/terminal.ts';
import { upstream } from '../../support/upstream.ts';

const circle = sharedCircle('buyer', { SITE: 'buyer' });
const { shell } = circle;
let buyer: Member;
let supplier: Member;

beforeAll(async () => {
  buyer = circle.at({ name: 'founder' });
  supplier = await circle.launch(await circle.enrol('executor', { party: 'supplier' }), { SITE: 'supplier' });
  await supplier.call('/v1/deployments', await fixtureBundle('supplier'));
  await circle.settled();
});

const keyOf = async (name: string): Promise<string> => (await shell.run(['key', name, '--json'])).json.key;
const codeOf = async (member: Member, ...args: string[]) =>
  (await circle.ask(member, ...args)).json.error?.code;
const startWith = async (terms: object, workflow: string, ...args: unknown[]): Promise<string> =>
  (await buyer.call('/v1/runs', { workflow, args, ...terms })).runId;

describe('an approval', () => {
  it('waits for its quorum, and refuses a stranger, a second response and one for another hook', async () => {
    const [ann, bob, eve] = [new Respondent(), new Respondent(), new Respondent()];
    const terms = { grantedTo: [ann.key, bob.key], quorum: 2 };
    const [runId, otherId] = [await buyer.start('sign', terms), await buyer.start('sign', terms)];
    const [asked, other] = [await approvalOf(runId, supplier), await approvalOf(otherId, supplier)];

    expect(await eve.approve(asked, buyer)).toBe('NOT_AUTHORIZED');
    expect(await ann.approve(asked, buyer)).toBeUndefined();
    expect(await ann.approve(asked, supplier)).toBe('ALREADY_RESPONDED');
    expect(await bob.approve(other, supplier, asked)).toBe('SIGNATURE_INVALID');
    expect((await buyer.inspect(runId)).status).toBe('running');

    expect(await bob.approve(asked, supplier)).toBeUndefined();
    const responses = [ann.key, bob.key].sort().map((key) => ({ key, approved: true }));
    expect((await supplier.result(runId)).result).toEqual({ granted: true, outcome: 'granted', responses });
    expect((await circle.verified(runId, supplier)).assents).toMatchObject([
      { detail: 'granted', signers: responses },
    ]);
    expect((await buyer.inspect(otherId)).approvals).toHaveLength(1);
  });

  it('is listed for its respondent, whose rejection reaches the workflow with its reason', async () => {
    const key = await keyOf('ann.key');
    const runId = await buyer.start('sign', { grantedTo: [key], about: { cents: 5 } });
    const { id } = await approvalOf(runId, supplier);
    const listed = await shell.run(['approvals', '--key', 'ann.key', '--url', supplier.url, '--json']);
    expect(listed.json.data).toMatchObject([{ id, runId, from: 'main', about: { cents: 5 } }]);
    await circle.ask(supplier, 'reject', id.slice(0, 16), '--key', 'ann.key', '--reason', 'Too dear');
    expect((await buyer.result(runId)).result).toEqual({
      granted: false,
      outcome: 'rejected',
      responses: [{ key, approved: false, reason: 'Too dear' }],
    });
  });

  it('has the outcome that its respondent was told, at both parties, however near the deadline', async () => {
    const ann = new Respondent();
    async function race(offsetMs: number) {
      const runId = await buyer.start('sign', { grantedTo: [ann.key], deadline: '6s' });
      const asked = await approvalOf(runId, supplier);
      await delay(asked.deadlineMs + offsetMs - Date.now());
      const refusal = await ann.approve(asked, supplier);
      const results = await Promise.all([buyer.result(runId), supplier.result(runId)]);
      expect(results).toMatchObject(Array(2).fill({ result: { outcome: refusal ? 'expired' : 'granted' } }));
      return refusal;
    }
    const refusals = await Promise.all([-200, -50, -10, 0, 50].map(race));
    expect(refusals.at(-1)).toMatch(/^APPROVAL_(CLOSED|NOT_FOUND)$/);
  });
});

describe("another party's step", () => {
  it("runs from the owner's deployment, with its retries, failures and large results, and is signed", async () => {
    const api = await upstream();
    const runId = await buyer.start('buy', api.url, 'plain', 'flaky', 'refuse', 'bulky');
    const { result } = await buyer.result(runId);
    expect(result).toEqual([
      'plain',
      'flaky',
      'caught Out of stock.',
      expect.stringMatching(/^[0-9a-f]{100000}$/),
    ]);
    expect(api.requests).toMatchObject(
      ['plain', 'flaky'].map((name) => ({ name, pid: supplier.process.pid })),
    );
    const signed = { kind: 'step', detail: 'theirs', signers: [{ party: 'supplier' }] };
    expect((await circle.verified(runId, buyer)).assents).toMatchObject(Array(4).fill(signed));

    // Neither party prunes on its own word, and the owner's signatures outlive the blocks.
    const { cosigners } = (await circle.ask(buyer, 'checkpoint', runId)).json;
    expect(cosigners.toSorted()).toEqual([buyer.name, supplier.name].sort());
    await circle.ask(buyer, 'prune', '--here');
    expect(await circle.verified(runId, buyer)).toMatchObject({
      checkpoint: { cosigners },
      assents: Array(4).fill(signed),
    });
  });

  it('fails with the reason if the owner does not offer it', async () => {
    const { error } = await buyer.result(await buyer.start('askTooMuch'));
    expect(error).toMatchObject({
      message: expect.stringContaining('supplier offers no step called unoffered'),
    });
  });

  it.each(['pry', 'hog'])(
    "is not run for `%s`, which the owner's sandbox does not replay alike",
    async (workflow) => {
      const api = await upstream();
      const { error } = await buyer.result(await buyer.start(workflow, api.url));
      expect(error).toMatchObject({ message: expect.stringContaining('its own replay differs') });
      expect(api.requests).toEqual([]);
    },
  );

  it("passes to another of the owner's executors, under the same idempotency key", async () => {
    const api = await upstream('middle');
    const { invite } = (await circle.ask(supplier, 'member', 'add', 'executor')).json;
    await shell.run(['join', invite, '--name', 'spare', '--data', 'spare']);
    const spare = await circle.launch({ name: 'spare', role: 'executor' });
    await circle.settled();
    const runId = await buyer.start('buy', api.url, 'middle');
    const first = await api.reached('middle');
    const [dying, staying] = first.pid === spare.process.pid ? [spare, supplier] : [supplier, spare];
    await circle.kill(dying);
    expect((await buyer.result(runId)).result).toEqual(['middle']);
    expect(api.requests).toEqual([first, { ...first, pid: staying.process.pid }]);
    supplier = staying;
  });
});

describe('an amendment', () => {
  it("is refused short of its quorum, and once co-signed moves the run but not the starter's steps", async () => {
    const api = await upstream();
    const runId = await startWith({ readiness: 'challenge' }, 'waitThenCall', api.url, 'amended');
    await buyer.hookOf(runId);
    const change = ['amend', runId, '--failover', supplier.name];
    expect((await circle.ask(buyer, ...change)).json.error).toMatchObject({
      code: 'QUORUM_SHORT',
      message: expect.stringContaining('Yet to sign: supplier'),
    });
    expect((await circle.ask(buyer, ...change, '--draft', 'change.json')).json.final).toBe(false);
    expect((await circle.ask(supplier, 'cosign', 'change.json')).json.final).toBe(true);

    expect(await inEpoch(1, runId, buyer)).toMatchObject({ executor: supplier.name, amendments: 1 });
    await supplier.call('/v1/hooks', { token: 'amended', payload: 'go' });
    expect((await supplier.result(runId)).result).toBe('go');
    expect(api.requests).toMatchObject([{ pid: buyer.process.pid }]);
    expect((await circle.verified(runId, supplier)).assents).toMatchObject([
      { kind: 'amendment', signers: [{}, {}] },
      { kind: 'step', signers: [{ party: 'main' }] },
    ]);
  });
});

describe('a cancellation', () => {
  it("takes the signature of the starter's executor or of a key that the run names", async () => {
    const [named] = await Promise.all([keyOf('named.key'), keyOf('other.key')]);
    const runId = await startWith({ cancellers: named }, 'waitThenCall', '', 'cancelled');
    await buyer.hookOf(runId);
    expect(await codeOf(supplier, 'cancel', runId)).toBe('NOT_AUTHORIZED');
    expect(await codeOf(buyer, 'cancel', runId, '--key', 'other.key')).toBe('NOT_AUTHORIZED');
    expect(
      await codeOf(supplier, 'cancel', runId, '--key', 'named.key', '--reason', 'Twice'),
    ).toBeUndefined();
    expect(await circle.verified(runId, buyer)).toMatchObject({
      status: 'cancelled',
      assents: [{ kind: 'cancellation', signers: [{ key: named }] }],
    });
  });

  it('costs a leader that ignores it the run', async () => {
    expect(circle.errors()).toEqual([]);
    await circle.kill(buyer);
    buyer = await circle.launch(buyer, {
      NODE_OPTIONS: `--import=${join(ROOT, 'test/support/deaf-leader.js')}`,
    });
    await circle.settled();
    const runId = await buyer.start('waitThenCall', '', 'ignored');
    await buyer.hookOf(runId);
    await buyer.call(`/v1/runs/${runId}/cancel`, {});
    await until(async () => (await supplier.inspect(runId)).status === 'cancelled');
    expect((await supplier.inspect(runId)).successions).toMatchObject([
      { executor: supplier.name, basis: 'timeout' },
    ]);
  });
});

it('refuses code that has a determinism escape, by its file and line', async () => {
  const refused = await buyer.fetch('/v1/deployments', await fixtureBundle('circle'));
  expect(await refused.json()).toMatchObject({
    code: 'NOT_DETERMINISTIC',
    detail: expect.stringMatching(/^workflows\.ts:\d+: process\.env/m),
  });
});
