// One circle with indexers, whose runs are made by the first tests and looked at by the later ones.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Page } from 'playwright-core';
import { beforeAll, expect, it, onTestFinished } from 'vitest';
import { fromHex } from '../../../core/protocol/bytes.ts';
import { verifyView } from '../../../roles/indexer/proof/verify-view.ts';
import { createWorld } from '../../../sdk/world/index.ts';
import { sharedBrowser } from '../../support/browser.ts';
import { type Enrolled, type Member, sharedCircle, statusAt } from '../../support/circle.ts';
import { IndexerApi } from '../../support/indexer-api.ts';
import { approvalOf, Respondent } from '../../support/respondent.ts';
import { ROOT } from '../../support/scratch.ts';
import { MAIN, until } from '../../support/terminal.ts';
import { upstream } from '../../support/upstream.ts';

const HOSTILE = '"><img src=x onerror=alert(1)><script>alert(2)</script>';

const circle = sharedCircle();
const open = sharedBrowser();
const runs = { failedOver: '', grumbled: '', parent: '', erased: '' };
let [a, b, indexer] = [] as unknown as [Member, Member, Member];
let api: IndexerApi;
let key: string;

const hasEnded = ({ completedAt }: any) => completedAt;
const linkTo = (path: string) => `${api.url}${path}?token=${api.token}`;
const begin = async (ack: string, ...args: string[]): Promise<string> =>
  (await a.call('/v1/runs', { workflow: 'errand', args, ack })).runId;

async function verdictOf(page: Page, trusted = key) {
  await page.getByLabel('Circle key').fill(trusted);
  return until(async () => {
    await page.getByRole('button', { name: 'Verify' }).click();
    await page.getByText(/^(Not verified|Verifying…)$/).waitFor({ state: 'hidden' });
    const verdict = await page.locator('.verify p').innerText();
    return !verdict.startsWith('Changed') && verdict;
  });
}

beforeAll(async () => {
  [[a, b], indexer] = await Promise.all([
    circle.executors({}, {}),
    circle.enrol('indexer').then((enrolled) => circle.launch(enrolled)),
  ]);
  await circle.settled();
  api = new IndexerApi(indexer);
  key = (await statusAt(a)).circle;
});

it('is no witness and no replica, commands no executor, and invites nobody', async () => {
  expect((await statusAt(a)).quorum).toMatchObject({ witnesses: 3, needed: 2 });
  expect((await a.fetch('/v1/runs', { workflow: 'errand', ack: 'replicas=5' })).status).toBe(400);
  expect(
    (await fetch(`${a.url}/v1/runs`, { headers: { authorization: `Bearer ${api.token}` } })).status,
  ).toBe(401);
  for (const member of [indexer, circle.witnesses[0]!])
    expect((await circle.ask(member, 'invite', 'indexer')).json.error.message).toMatch(/executor/);
});

it('shows a run only as far as it is durable, and keeps apart what a deposed executor wrote', async () => {
  const calls = await upstream('sure', 'final', 'one', 'two', 'three');
  const [w1, w2, w3] = circle.witnesses as [Enrolled, Enrolled, Enrolled];
  const certain = [
    await begin('survivable', calls.url, 'sure'),
    await begin('finalized', calls.url, 'final'),
  ];
  const runId = (runs.failedOver = await begin('local', calls.url, 'one', 'two', 'three'));
  await Promise.all(['sure', 'final', 'one'].map((name) => calls.reached(name)));
  for (const each of [...certain, runId]) {
    const { entries } = await a.inspect(each);
    await api.lists(each, (row) => row.entries === entries);
  }
  await until(async () => (await api.get(`/api/runs/${runId}`)).durability.certified > 4);
  const before = await Promise.all(certain.map((each) => api.lists(each)));

  await Promise.all([circle.kill(w1), circle.kill(w2)]);
  for (const name of ['sure', 'final', 'one']) calls.release(name);
  await calls.reached('two');
  const { entries } = await api.lists(runId, ({ steps }) => steps === 2);
  expect((await api.get(`/api/runs/${runId}`)).durability.certified).toBeLessThan(entries);
  await circle.kill(w3);
  calls.release('two', 'stale');
  await calls.reached('three');
  expect(await Promise.all(certain.map((each) => api.lists(each)))).toEqual(before);

  const thaw = circle.freeze(a);
  await Promise.all([w1, w2, w3].map((witness) => circle.launch(witness)));
  expect((await b.result(runId)).result).toEqual(['one', 'two', 'three']);
  thaw();
  for (const each of certain) await api.lists(each, ({ status }) => status === 'completed');
  expect(await api.lists(runId, hasEnded)).toMatchObject({ status: 'completed', epoch: 1, executor: b.name });
  const [branch] = await until(async () => {
    const { data } = await api.get(`/api/runs/${runId}/fenced`);
    return data.some((each: any) => each.entries.some(({ op }: any) => op.type === 'step.call')) && data;
  });
  expect(branch.epoch).toBe(0);
  expect(JSON.stringify((await api.viewOf(runId)).payloads)).not.toContain('stale');
  await circle.settled();
});

it('gives the same answers from an indexer that joins later, and the structure alone where that is all it was given', async () => {
  const calls = await upstream();
  const launching = Promise.all(
    [undefined, 'structure' as const].map(async (reach) =>
      circle.launch(await circle.enrol('indexer', { reach })),
    ),
  );
  runs.grumbled = await b.start('grumble', HOSTILE);
  runs.parent = await b.start('parent', calls.url);
  runs.erased = await b.start('forgetful', calls.url);
  for (const runId of Object.values(runs)) await api.lists(runId, hasEnded);
  const late = await launching;
  const [twin, blind] = late.map((member) => new IndexerApi(member)) as [IndexerApi, IndexerApi];

  const rows = await api.all('/api/runs');
  expect(rows).toHaveLength(7);
  await expect.poll(() => twin.all('/api/runs')).toEqual(rows);
  await expect.poll(() => blind.all('/api/runs')).toEqual(rows.map((row) => ({ ...row, errorName: null })));
  const now = { until: new Date().toISOString() };
  expect(await twin.get('/api/overview', now)).toEqual(await api.get('/api/overview', now));
  const [ours, theirs, structure] = await Promise.all(
    [api, twin, blind].map((each) => each.viewOf(runs.grumbled)),
  );
  expect(theirs).toEqual(ours);
  expect(structure!.entries).toEqual(ours!.entries);
  expect(JSON.stringify([ours!.payloads, ours!.chunks])).toContain('onerror');
  expect(JSON.stringify([structure!.payloads, structure!.chunks])).not.toContain('onerror');
  await verifyView(structure!, blind.means(fromHex(key)));

  const statesOf = async (at: IndexerApi) => [
    ...new Set(
      (await at.viewOf(runs.erased)).payloads.flatMap(({ fields }) =>
        Object.values(fields).map(({ state }) => state),
      ),
    ),
  ];
  for (const at of [api, twin]) await expect.poll(() => statesOf(at)).toEqual(['erased']);
  expect(circle.errors()).toEqual([]);
  await Promise.all(late.map((member) => circle.kill(member)));
});

it('leads through every page by the keyboard, live, and shows hostile text as text', async () => {
  const calls = await upstream('live');
  const page = await open(linkTo('/'));
  await page.getByRole('link', { name: 'grumble' }).first().waitFor();
  expect(page.url()).toBe(`${api.url}/`);

  await page.keyboard.press('/');
  await page.locator('[type=search]:focus').waitFor();
  await page.keyboard.type('error:RangeError\n');
  await expect
    .poll(() => page.locator('.run-link').allInnerTexts())
    .toEqual([expect.stringContaining(runs.grumbled)]);
  expect(await verdictOf(page)).toMatch(/^Verified /);
  await page.locator('.run-link').press('Enter');
  await page.locator('.waterfall').getByText('recite').click();
  for (const part of ['.heading', '.opened', '.problem'])
    await page.locator(part).getByText('onerror=alert(1)').first().waitFor();
  expect(await page.locator('main img, main script').count()).toBe(0);
  expect(await verdictOf(page)).toMatch(/^Verified .* payloads and 1 chunk/);

  const runId = await b.start('errand', calls.url, 'live');
  await page.goto(`${api.url}/runs/${runId}`);
  await page.getByText('Open: call (running)').waitFor();
  calls.release('live');
  await page.locator('.heading').getByText('completed').waitFor();

  await page.goto(`${api.url}/runs/${runs.parent}`);
  await page.locator('.waterfall a').press('Enter');
  await page.getByRole('link', { name: `child of ${runs.parent}` }).waitFor();
  await page.getByRole('link', { name: 'Circle', exact: true }).press('Enter');
  for (const text of [
    '2 of 3 witnesses needed',
    'No wake service is hired',
    'No custodian is hired',
    'uses no gateway',
  ])
    await page.getByText(text).waitFor();
  await page.getByRole('button', { name: 'Sign out' }).click();
  await page.getByLabel('Link or token').fill('wrong');
  await page.keyboard.press('Enter');
  await page.getByText('does not take that token').waitFor();
});

it('draws a failover on a phone, travels in time, and verifies it all against the key that it is given', async () => {
  const page = await open(linkTo(`/runs/${runs.failedOver}`), {
    viewport: { width: 375, height: 700 },
    colorScheme: 'dark',
  });
  await page
    .locator('.takeovers')
    .getByText(/fenced writes/)
    .waitFor();
  expect(await page.locator('.takeovers .what').innerText()).toMatch(
    new RegExp(`${a.name}\\s+→\\s+${b.name}\\s+timeout`),
  );
  expect(await page.locator('.band.takeover').count()).toBe(1);
  expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(375);

  const state = () => page.getByLabel('State at this entry').innerText();
  await page.getByRole('button', { name: /^epoch 1, from/ }).click();
  await expect.poll(state).toMatch(new RegExp(`running.*on ${b.name}, after epoch.open`, 's'));
  await page.locator('#travel').press('ArrowLeft');
  await expect.poll(state).toContain(`on ${a.name}`);
  await page.locator('#travel').press('Home');
  await expect.poll(state).toMatch(/pending.*run.start/s);

  expect(await verdictOf(page)).toMatch(/^Verified \d+ entries, 1 closure, .* fenced writes/);
  expect(await verdictOf(page, 'ab'.repeat(32))).toMatch(/^Verification failed/);
});

it("shows an approval's signatures, and verifies them in the browser", async () => {
  const respondents = [new Respondent(), new Respondent()];
  const runId = await b.start('signed', { grantedTo: respondents.map((each) => each.key), quorum: 2 });
  const asked = await approvalOf(runId, b);
  for (const each of respondents) await each.approve(asked, b);
  await api.lists(runId, hasEnded);
  const page = await open(linkTo(`/runs/${runId}`));
  await page.getByText('Approval by 2 of 2').waitFor();
  for (const each of respondents) await page.getByTitle(each.key).waitFor();
  expect(await verdictOf(page)).toMatch(/^Verified /);
});

it('catches an indexer that lies, in a page that the user serves', async () => {
  const relay = circle.shell.launch([process.execPath, MAIN, 'dashboard', '--url', api.url, '--json'], {
    env: { FREEHOLD_TOKEN: api.token },
  });
  onTestFinished(async () => void (await relay.kill()));
  await relay.prints(/\n/);
  const page = await open(relay.json.dashboard);
  await page.getByRole('link', { name: 'grumble' }).first().waitFor();
  const lies: [path: RegExp, truth: string, lie: string][] = [
    [/runs\/\w+$/, '"failed"', '"completed"'],
    [/entries/, 'recite', 'refund'],
    [/payloads/, 'alert(2)', 'alert(3)'],
  ];
  for (const [path, truth, lie] of lies) {
    await page.route(new RegExp(`/api/.*${path.source}`), async (route) => {
      const response = await route.fetch();
      await route.fulfill({ response, body: (await response.text()).replaceAll(truth, lie) });
    });
    await page.goto(new URL(`/runs/${runs.grumbled}`, page.url()).href);
    await page.locator('main').getByText(lie.replaceAll('"', '')).first().waitFor();
    expect(await verdictOf(page)).toMatch(/^Verification failed/);
    await page.unrouteAll({ behavior: 'wait' });
  }
});

it('replays a run to any entry, and against new code', async () => {
  const [early, whole] = await Promise.all([
    circle.ask(indexer, 'replay', runs.failedOver, '--at', '1'),
    circle.ask(a, 'replay', runs.failedOver),
  ]);
  expect(early.json).toMatchObject({ at: 1, epoch: 0, executor: a.name, steps: [] });
  expect(whole.json).toMatchObject({ status: 'completed', epoch: 1, steps: { length: 3 } });

  // The same app, in which one workflow has come to pass another argument.
  const source = readFileSync(join(ROOT, 'test/fixtures/circle/workflows.ts'), 'utf8');
  circle.shell.write({ 'next/workflows.ts': source.replace('await recite(text)', "await recite('other')") });
  const { code, json } = await circle.ask(
    indexer,
    'replay',
    runs.failedOver,
    runs.grumbled,
    '--against',
    'next',
  );
  expect(json.runs).toMatchObject([
    { replays: true },
    { replays: false, divergence: { position: expect.any(Number) } },
  ]);
  expect(code).toBe(1);
});

it('says that a run is pruned, and verifies it from its checkpoint in the browser', async () => {
  await circle.ask(b, 'checkpoint', runs.failedOver);
  await until(async () => {
    await circle.ask(indexer, 'prune');
    return (await api.get(`/api/runs/${runs.failedOver}`)).pruned;
  });
  const page = await open(linkTo(`/runs/${runs.failedOver}`));
  await page.getByText('entries have been pruned').waitFor();
  expect(await verdictOf(page)).toMatch(/^Verified /);
});

it('answers `runs` and the World through an executor, which answers alike by itself once the indexer is gone', async () => {
  const world = createWorld({ url: a.url, token: a.token });
  onTestFinished(() => world.close?.());
  const analytics = world.analytics!;
  const listed = async (...filter: string[]) => (await circle.ask(a, 'runs', ...filter)).json;
  const answers = () =>
    Promise.all([
      listed('--attribute', `mood=${HOSTILE}`).then(({ data }) => data.map(({ runId }: any) => runId)),
      analytics.runs.list({ status: 'failed' }),
      analytics.attributes.list(),
      analytics.steps.list({ runId: runs.failedOver }),
      analytics.events.list({ runId: runs.grumbled, pagination: { limit: 3 } }),
    ]);
  const indexed = await answers();
  expect(indexed).toMatchObject([
    [runs.grumbled],
    { data: [{ runId: runs.grumbled, attributes: { mood: HOSTILE } }] },
    { data: expect.arrayContaining([expect.objectContaining({ key: 'mood', runCount: 1 })]) },
    { data: Array(3).fill({ status: 'completed' }) },
    { data: { length: 3 }, hasMore: true },
  ]);
  expect((await listed('--executor', b.name, '--status', 'failed')).data).toHaveLength(1);

  await circle.kill(indexer);
  expect(await answers()).toEqual(indexed);
  expect((await listed('--executor', b.name)).error.code).toBe('NO_INDEXER');
});
