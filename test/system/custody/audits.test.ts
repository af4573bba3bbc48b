import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { verifyDocument } from '../../../core/coordination/custody/documents.ts';
import { Store } from '../../../core/journal/store.ts';
import * as answers from '../../../roles/blindpeer/answers.ts';
import { sharedCustomer } from '../../support/custody.ts';
import { bytes, event } from '../../support/hand-run.ts';
import { until } from '../../support/terminal.ts';

vi.mock('../../../roles/blindpeer/answers.ts', { spy: true });
const honest = (await vi.importActual<typeof answers>('../../../roles/blindpeer/answers.ts')).answer;

const customer = sharedCustomer();
type Custodian = Awaited<ReturnType<typeof customer.custodian>>;

/** Has one custodian answer in its own way. */
function misbehave({ vaults }: Custodian, answer: typeof honest) {
  vi.mocked(answers.answer).mockImplementation((vault, put) =>
    (vaults.all.includes(vault) ? answer : honest)(vault, put),
  );
  onTestFinished(() => void vi.mocked(answers.answer).mockImplementation(honest));
}

/** A custodian whose store the test can reach into, as its operator could. */
async function tamperable(settings: object) {
  const opened = vi.spyOn(Store, 'open');
  const custodian = await customer.custodian(settings);
  const store: Store = await opened.mock.results[0]!.value;
  opened.mockRestore();
  return { custodian, store };
}

/** The first breach must be the last word on its period, and nothing after it earns a receipt either. */
async function expectBreach(custodian: Custodian, contract: { id: string }, verdict: string) {
  const [first] = (await customer.until(contract, ({ breaches }) => breaches.length >= 2)).breaches;
  expect(first).toMatchObject({ verdict });
  for (const { api } of [customer, custodian]) {
    await until(async () => (await api.report(contract)).breaches.length >= 2, 100);
    const record = verifyDocument(await api.call(`/v1/custody/${contract.id}/record`));
    expect(record).toMatchObject({ kind: 'record', breaches: expect.arrayContaining([first]) });
    expect((record as any).receipts.filter((period: number) => period >= first!.period)).toEqual([]);
  }
}

test('an honest custodian passes 1,000 of the witnesses’ 1,000 audits while it takes new data', async () => {
  const custodian = await customer.custodian({ ranges: 4, period_seconds: 3600 });
  await customer.run(5, { input: new Uint8Array(600_000) });
  const contract = await customer.hire(custodian);
  let isBusy = true;
  const load = (async () => {
    while (isBusy) await customer.run(3, { attributes: { 'freehold.ack': 'replicas=4' } });
  })();
  const verdicts = [];
  while (verdicts.length < 1000) verdicts.push(...(await customer.audit(contract)).witnesses);
  isBusy = false;
  await load;
  expect(verdicts.filter(({ verdict, attempts }) => verdict !== 'pass' || attempts > 1)).toEqual([]);
  expect(verdicts.at(-1)!.bytes).toBeGreaterThan(verdicts[0]!.bytes);
  expect(verdicts[0]!.chance).toBeCloseTo(1 - 0.99 ** 4);
});

test('a custodian that dropped a tenth of the blocks is wrong, in breach, and earns no receipt', async () => {
  const { custodian, store } = await tamperable({ ranges: 128 });
  const run = await customer.run(200);
  const contract = await customer.hire(custodian, { core: { run: run.id } });
  expect(await customer.audit(contract)).toMatchObject({ verdict: 'pass', reason: null });

  const prefix = Buffer.from(`vaults/${custodian.vaults.all[0]!.id}/copies/blocks/`);
  const { rocks } = store.storage;
  const rows = await Array.fromAsync(
    rocks.iterator({ gte: prefix, lt: Buffer.concat([prefix, Buffer.of(255)]), capacity: 64 }),
  );
  expect(rows.length).toBeGreaterThan(200);
  const batch = rocks.write({ autoDestroy: true });
  for (const { key } of rows.filter((_, index) => index % 10 === 0)) batch.tryDelete(key);
  await batch.flush();

  expect(await customer.audit(contract)).toMatchObject({
    verdict: 'wrong',
    reason: expect.stringMatching(/[1-9]\d* were missing/),
  });
  await expectBreach(custodian, contract, 'wrong');
});

test('one altered byte, once one witness has met it, is looked up by the others', async () => {
  // Each witness draws one leaf in 64, so two would seldom meet it by themselves.
  const custodian = await customer.custodian({ ranges: 1, period_seconds: 3600, challenges: 1 });
  const { infohash } = await customer.api.call('/v1/blobs', new Uint8Array(64 * 256 * 1024).fill(1));
  const contract = await customer.hire(custodian, { blob: infohash });
  const file = join(
    custodian.node.data.path,
    'vaults',
    readdirSync(join(custodian.node.data.path, 'vaults'))[0]!,
    infohash,
  );
  writeFileSync(file, readFileSync(file).fill(2, 9_000_000, 9_000_001));

  const { witnesses, reason } = await until(async () => {
    const audit = await customer.audit(contract);
    return audit.verdict !== 'pass' && audit;
  });
  expect(witnesses.map(({ verdict }) => verdict)).toContain('wrong');
  expect(reason).toContain('1 did not match what was signed');
  expect((await customer.until(contract, ({ breaches }) => breaches.length)).breaches).toMatchObject([
    { period: 0, verdict: 'wrong' },
  ]);
});

test('a custodian that replays an old answer is wrong, though every block and proof in it is right', async () => {
  // With more ranges than blocks, every challenge asks for the same.
  const custodian = await customer.custodian({ ranges: 64 });
  const contract = await customer.hire(custodian, { core: { run: (await customer.run(3)).id } });
  let kept: ReturnType<typeof honest> | undefined;
  misbehave(custodian, (vault, put) => (kept ??= honest(vault, put)));
  await customer.audit(contract);
  expect(await customer.audit(contract)).toMatchObject({
    verdict: 'wrong',
    reason: expect.stringContaining('nonce'),
    chance: 1,
  });
  await expectBreach(custodian, contract, 'wrong');
});

test('a custodian that answers late is asked again, and is then unreachable and not wrong', async () => {
  const custodian = await customer.custodian({ response_ms: 50 });
  misbehave(custodian, async (vault, put) => {
    await new Promise((resolve) => setTimeout(resolve, 3000).unref());
    return honest(vault, put);
  });
  const contract = await customer.hire(custodian, { core: { run: (await customer.run(3)).id } });
  const { verdict, witnesses } = await customer.audit(contract);
  expect(verdict).toBe('unreachable');
  expect(witnesses).toMatchObject(
    Array(3).fill({ verdict: 'unreachable', attempts: 3, reason: expect.stringContaining('within 50 ms') }),
  );
  await expectBreach(custodian, contract, 'unreachable');
  expect(await custodian.api.refusal('/v1/invoices', {})).toMatchObject({ code: 'NOTHING_TO_BILL' });
});

test('a challenge that is lost once is put again with another nonce, and passes', async () => {
  const custodian = await customer.custodian({ period_seconds: 86_400, challenges: 1 });
  const contract = await customer.hire(custodian, { core: { run: (await customer.run(3)).id } });
  const nonces: string[] = [];
  misbehave(custodian, (vault, put) =>
    nonces.push(Buffer.from(put.nonce).toString('hex')) === 1
      ? Promise.reject(new Error('Busy.'))
      : honest(vault, put),
  );
  const { verdict, witnesses } = await customer.audit(contract);
  expect([verdict, witnesses.map(({ attempts }) => attempts).sort()]).toEqual(['pass', [1, 1, 2]]);
  expect(new Set(nonces).size).toBe(nonces.length);
});

test('one witness that saw a wrong answer makes no breach', async () => {
  const custodian = await customer.custodian();
  const contract = await customer.hire(custodian, { core: { run: (await customer.run(3)).id } });
  let isSpoiled = false;
  misbehave(custodian, async (vault, put) => {
    const answer = await honest(vault, put);
    if (isSpoiled) return answer;
    isSpoiled = true;
    return { ...answer, binding: new Uint8Array(32) };
  });
  await until(() => isSpoiled);
  const period = Math.floor((Date.now() - Date.parse(contract.startsAt)) / contract.offer.periodMs);
  const record = await until(async () => {
    const shown = await customer.api.call(`/v1/custody/${contract.id}/record`);
    return shown.receipts.at(-1) > period && shown;
  }, 100);
  expect(record.breaches).toEqual([]);
});

test('a customer cannot make a breach by asking for audits while the custodian restarts', async () => {
  const settings = { period_seconds: 366 * 86_400, challenges: 1 };
  const custodian = await customer.custodian(settings);
  const run = await customer.run(1);
  await run.write(event('step_completed', 'step_0', { result: bytes('done') }));
  const contract = await customer.hire(custodian, { core: { run: run.id } });
  await customer.circle.stop(custodian.name);
  expect((await customer.audit(contract)).verdict).toBe('unreachable');

  await customer.custodian(settings, custodian.name);
  await until(async () =>
    (await customer.audit(contract)).witnesses.every(({ verdict }) => verdict === 'pass'),
  );
  expect((await customer.api.report(contract)).breaches).toEqual([]);
});
