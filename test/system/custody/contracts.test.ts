import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import Hypercore from 'hypercore';
import { describe, expect, test } from 'vitest';
import { readEnrolled } from '../../../cli/enrolment.ts';
import { verifyDocument } from '../../../core/coordination/custody/documents.ts';
import { filesIn } from '../../../core/journal/backup/directory.ts';
import { snapshotOf } from '../../../core/journal/backup/snapshot.ts';
import { Store } from '../../../core/journal/store.ts';
import { unbox } from '../../../core/keys/cipher.ts';
import { loadNodeKeys } from '../../../core/keys/identity.ts';
import { Keyholder } from '../../../core/keys/keyholder.ts';
import { sharedCustomer } from '../../support/custody.ts';
import { bytes, event, HandRun } from '../../support/hand-run.ts';
import { terminal, until } from '../../support/terminal.ts';

const customer = sharedCustomer();
const MB = 1024 * 1024;
const SLOW = { period_seconds: 3600 };
const aCore = async () => ({ core: { run: (await customer.run(2)).id } });

test.each([
  ['mutual-stake', 'a second executor'],
  ['contracted', 'a custodian'],
])('a run of the tier %s does not start without %s', async (tier, holder) => {
  await expect(customer.run(0, { attributes: { 'freehold.availability': tier } })).rejects.toThrow(holder);
});

describe('a contract', () => {
  test('is refused with the reason, and nothing is reserved', async () => {
    const { name, url, api } = await customer.custodian({
      capacity_mb: 8,
      max_periods: 10,
      rails: ['invoice'],
    });
    const listed = await customer.custodian({ customers: ['a'.repeat(64)] });
    const refusals = [
      [{ quota_bytes: 9 * MB }, 'CUSTODIAN_FULL', '8 MB left'],
      [{ offer: '0'.repeat(16) }, 'HIRE_FAILED', 'now makes offer'],
      [{ rail: 'tickets' }, 'HIRE_FAILED', 'settles by invoice'],
      [{ term_seconds: 21 }, 'HIRE_FAILED', '11 periods'],
      [{ blob: '0'.repeat(64) }, 'BLOB_NOT_FOUND', 'blob put'],
      [{ core: { run: 'wrun_none' } }, 'RUN_NOT_FOUND', 'wrun_none'],
      [{ url: listed.url }, 'NOT_A_MEMBER', 'on its list'],
      [{ name: 'no spaces' }, 'REQUEST_INVALID', 'letters'],
    ] as const;
    for (const [terms, code, detail] of refusals)
      expect(await customer.api.refusal('/v1/custody', { name, url, ...terms })).toMatchObject({
        code,
        detail: expect.stringContaining(detail),
      });
    expect([(await api.call('/v1/offer')).freeBytes, (await api.call('/v1/custody')).contracts]).toEqual([
      8 * MB,
      [],
    ]);
  });

  test('is kept across a restart with its renewal and its notice, and a full custodian takes no other', async () => {
    const settings = { ...SLOW, capacity_mb: 8 };
    const first = await customer.custodian(settings);
    const { name, url } = first;
    await customer.run(2);
    const request = { quota_bytes: 4 * MB, request_id: crypto.randomUUID() };
    const contract = await customer.hire(first, request);
    expect((await customer.hire(first, request)).id).toBe(contract.id);
    const renewal = await customer.hire(first, { quota_bytes: 8 * MB });
    await customer.circle.stop(name);

    const second = await customer.custodian(settings, name);
    const periodEnd = new Date(Date.parse(contract.startsAt) + 3_600_000).toISOString();
    expect((await second.api.call('/v1/custody')).contracts).toMatchObject([
      { id: contract.id, state: 'in force', endsAt: periodEnd, endedBy: 'customer' },
      { id: renewal.id, state: 'pending', startsAt: periodEnd },
    ]);
    expect(second.vaults.all).toHaveLength(1);
    expect(
      await customer.api.refusal('/v1/custody', { name: 'more', url, ...(await aCore()) }),
    ).toMatchObject({ code: 'CUSTODIAN_FULL' });
    expect(await customer.api.refusal('/v1/custody', { name: 'twice', url })).toMatchObject({
      code: 'CONFLICT',
    });

    const [ended] = (await second.api.call(`/v1/custody/${renewal.id}`, 'DELETE')).contracts;
    await customer.circle.stop(name);
    const third = await customer.custodian(settings, name);
    expect(await third.api.report(renewal)).toMatchObject({ endedBy: 'custodian', endsAt: ended.endsAt });
    await customer.until(renewal, ({ endedBy }) => endedBy === 'custodian');
    await until(async () => (await customer.audit(contract)).verdict === 'pass');
  });

  test('that has ended frees its room and its disk, and its receipts stay', async () => {
    const custodian = await customer.custodian({
      capacity_mb: 8,
      keep_days: 0,
      response_ms: 1000,
      period_seconds: 1,
      challenges: 1,
    });
    await customer.run(1, { input: randomBytes(20_000) });
    const contract = await customer.hire(custodian);
    await customer.until(contract, ({ receipts }) => receipts);
    await customer.api.call(`/v1/custody/${contract.name}`, 'DELETE');
    await until(() => readdirSync(join(custodian.node.data.path, 'vaults')).length === 0);
    expect((await custodian.api.call('/v1/offer')).freeBytes).toBe(8 * MB);
    expect(await customer.api.report(contract)).toMatchObject({ state: 'ended', breaches: [] });
    expect((await custodian.api.call('/v1/invoices', {})).invoice.amount).toBeGreaterThan(0);
  });

  test('for a blob or a core gives it back to the recovery keys alone', async () => {
    const shell = terminal();
    const [custodian, content] = [await customer.custodian(SLOW), randomBytes(700_000)];
    const { infohash } = await customer.api.call('/v1/blobs', content);
    await customer.hire({ ...custodian, name: 'scan' }, { blob: infohash });
    const core = await customer.hire(
      { ...custodian, name: 'journal' },
      { core: { run: (await customer.run(4)).id } },
    );
    await customer.api.call(`/v1/blobs/${infohash}`, 'DELETE');
    expect((await customer.audit(core)).verdict).toBe('pass');

    await shell.run(['backup', 'keys.json', '--recovery-keys', '--data', customer.data]);
    await shell.run(['init', '--data', 'other']);
    const fetch = (name: string, ...keys: string[]) =>
      shell.run(['custody', 'fetch', name, custodian.url, name, ...keys]);
    expect((await fetch('scan', '--data', 'other')).stderr).toContain(
      'holds nothing that these recovery keys open',
    );
    for (const name of ['scan', 'journal'])
      expect((await fetch(name, '--recovery-keys', 'keys.json')).stderr).toBe('');
    expect(readFileSync(shell.path('scan')).equals(content)).toBe(true);
    const replica: any = new (Hypercore as any)(shell.path('journal'), { allowBackup: true });
    await replica.ready();
    expect([`core ${replica.key.toString('hex')}`, replica.length >= 5, replica.contiguousLength]).toEqual([
      core.subject,
      true,
      replica.length,
    ]);
    await replica.close();
  });
});

describe('settlement', () => {
  test('bills each receipt once, and an invoice goes from due to default to paid', async () => {
    const custodian = await customer.custodian({ due_days: 0 });
    const contract = await customer.hire(custodian, await aCore());
    const issue = async () => {
      const answer = await custodian.api.refusal('/v1/invoices', {});
      return answer.isNew && answer.invoice;
    };
    const [one, two] = [await until(issue, 200), await until(issue, 200)];
    expect([one.number, two.number, one.amount]).toEqual([1, 2, 7 * one.lines.length]);
    expect(two.lines[0].period).toBeGreaterThan(one.lines.at(-1).period);
    expect(verifyDocument(one)).toEqual(one);

    const stateIs = (state: string) =>
      customer.until(contract, ({ invoices }) => invoices[0]?.state === state);
    await stateIs('in default');
    await until(async () => (await custodian.api.report(contract)).invoices[0]!.state === 'in default', 100);
    expect(verifyDocument(await custodian.api.call(`/v1/custody/${contract.name}/record`))).toMatchObject({
      invoices: [{ number: 1, state: 'in default' }, { number: 2 }],
    });
    const payments = `/v1/custody/${contract.name}/payments`;
    expect(await customer.api.refusal(payments, { number: 9, reference: '' })).toMatchObject({
      code: 'INVOICE_NOT_FOUND',
    });
    await customer.api.call(payments, { number: 1, reference: 'sent' });
    await stateIs('declared paid');
    await custodian.api.call(payments, { number: 1, reference: 'received' });
    expect((await stateIs('paid')).invoices[0]!.reference).toBe('received');
  });

  test('by tickets draws one for each answered challenge', async () => {
    const custodian = await customer.custodian({ challenges: 4 });
    const contract = await customer.hire(custodian, { ...(await aCore()), rail: 'tickets' });
    await customer.until(contract, ({ receipts }) => receipts >= 2);
    const { invoice } = await custodian.api.call('/v1/invoices', { contract: contract.name });
    expect([verifyDocument(invoice), invoice.lines.length >= 2]).toEqual([invoice, true]);
    for (const { tickets, quantity, amount } of invoice.lines)
      expect([tickets >= 1 && tickets <= 4, quantity <= tickets, amount]).toEqual([true, true, 7 * quantity]);
    await customer.until(contract, ({ invoices }) => invoices[0]?.amount === invoice.amount);
  });
});

test("a custodian's disk holds no payload, name or key, even opened with the custodian's own secret", async () => {
  const custodian = await customer.custodian(SLOW);
  const secrets = ['input', 'large', 'step', 'result', 'workflow', 'token', 'chunk', 'attribute'].map(
    (kind) => `${kind}-${crypto.randomUUID()}`,
  );
  const [input, large, stepName, result, workflowName, token, chunk, attribute] = secrets as string[];
  const run = await HandRun.running(customer, {
    input: bytes(input),
    workflowName,
    attributes: { team: attribute },
  });
  await run.write(event('step_started', 'step_1', { stepName, input: bytes(large.repeat(1000)) }));
  await run.write(event('step_completed', 'step_1', { result: bytes(result) }));
  await run.hook('hook_1', token);
  await customer.world.streams.write(run.id, 'progress', chunk);
  await customer.hire(custodian);
  const { keyring, tracks } = (await custodian.vaults.all[0]!.archive.get(run.id))!;
  await customer.circle.stop(custodian.name);

  const { membership } = await readEnrolled(customer.data);
  const [{ structure, payloads }] = new Keyholder(membership.keyholder!).unwrap(keyring);
  const keys = [structure, payloads!, membership.keyholder!, membership.admission].map((key) =>
    Buffer.from(key),
  );
  const node = await customer.circle.node(custodian.name);
  const { storeKey } = await loadNodeKeys(node.data);
  const stored = await Array.fromAsync(filesIn(node.data.path, ''), (file: any) => Buffer.from(file.chunk));
  for await (const { family, rows } of snapshotOf(await Store.open(node, storeKey)))
    for (const { key, value } of rows)
      stored.push(Buffer.concat([key, family === 'tables' ? unbox(value, storeKey, key) : value]));
  const isStored = (wanted: string | Uint8Array) => stored.some((each) => each.includes(wanted));

  expect([tracks.length, isStored(run.id), isStored(keyring!.signature)]).toEqual([2, true, true]);
  expect([...secrets, ...keys, ...keys.map((key) => key.toString('hex'))].filter(isStored)).toEqual([]);
});

test('the keys to payloads that were erased leave the custodian too', async () => {
  const custodian = await customer.custodian(SLOW);
  const run = await customer.run(1, { attributes: { $retention: '0' }, allowReservedAttributes: true });
  await customer.hire(custodian);
  const isErased = async () => (await custodian.vaults.all[0]!.archive.get(run.id))!.keyring!.keys.erased;
  expect(await isErased()).toBe(false);
  await run.complete();
  await until(isErased);
});

test('witnesses that restart go on with their audits, and the custodian with its receipts', async () => {
  const custodian = await customer.custodian();
  const contract = await customer.hire(custodian, await aCore());
  await customer.until(contract, ({ receipts }) => receipts);
  for (const name of ['w1', 'w2']) await customer.circle.stop(name);
  const { receipts } = await custodian.api.report(contract);
  await Promise.all(['w1', 'w2'].map((name) => customer.circle.witness(name)));
  expect(await customer.until(contract, (report) => report.receipts >= receipts + 3)).toMatchObject({
    breaches: [],
  });
  await until(async () => (await customer.api.call('/v1/status')).quorum.ready === 3);
});

test('a customer cannot cut the witnesses off from a custodian by engagements of its own', async () => {
  const custodian = await customer.custodian(SLOW);
  const contract = await customer.hire(custodian, await aCore());
  await customer.circle.enrol('executor', 'saboteur');
  const { contracts, vendors } = await customer.circle.seat('saboteur');
  await contracts.refresh();
  const { engagement } = contracts.get(Buffer.from(contract.id, 'hex'));
  await vendors.engagements.end(await vendors.engagements.engage({ ...engagement, terms: new Uint8Array() }));
  await customer.circle.stop(custodian.name);
  await customer.custodian(SLOW, custodian.name);
  await until(async () =>
    (await customer.audit(contract)).witnesses.every(({ verdict }) => verdict === 'pass'),
  );
  await customer.circle.stop('saboteur');
});

// Last, since it ends the executor.
describe('the circle', () => {
  const shortfall = async () => (await customer.api.call('/v1/status')).short;
  const asking = (attributes: object) => ({ attributes });

  test('counts a custodian as a replica only for what is on its disk, and says which runs it lacks', async () => {
    const custodian = await customer.custodian();
    const contract = await customer.hire(custodian, { quota_bytes: 2 * MB });
    const policy = asking({ 'freehold.ack': 'replicas=4', 'freehold.availability': 'contracted' });
    const run = await customer.run(1, policy);
    expect((await custodian.vaults.all[0]!.archive.get(run.id))!.tracks[0]!.head.length).toBeGreaterThan(1);
    await expect.poll(shortfall).toEqual([]);

    let isAcknowledged = false;
    const creating = HandRun.pending(customer, { ...policy, input: randomBytes(3 * MB) }).then(
      () => (isAcknowledged = true),
    );
    await until(async () => (await custodian.api.report(contract)).problem?.includes('quota'), 100);
    await expect
      .poll(shortfall)
      .toMatchObject([{ tier: 'contracted', count: 1, reason: expect.stringContaining('quota') }]);
    expect([isAcknowledged, (await customer.audit(contract)).verdict]).toEqual([false, 'pass']);

    await customer.hire(custodian, { quota_bytes: 8 * MB });
    await creating;
    await expect.poll(shortfall).toEqual([]);
    await customer.circle.stop(custodian.name);
    await expect
      .poll(shortfall)
      .toMatchObject([
        { count: 2, runs: expect.arrayContaining([run.id]), reason: expect.stringContaining('unreachable') },
      ]);
  });

  test('says which runs of mutual stake an executor lacks', async () => {
    const run = await customer.run(0, asking({ 'freehold.availability': 'mutual-stake' }));
    expect(await shortfall()).toContainEqual({
      tier: 'mutual-stake',
      count: 1,
      runs: [run.id],
      reason: 'saboteur is unreachable.',
    });
  });

  test('gives receipts with no executor left to ask', async () => {
    const custodian = await customer.custodian();
    const contract = await customer.hire(custodian, await aCore());
    customer.api.refusal = () => Promise.resolve({});
    await customer.circle.stop('founder');
    const { receipts } = await custodian.api.report(contract);
    await until(async () => (await custodian.api.report(contract)).receipts >= receipts + 2, 100);
  });
});
