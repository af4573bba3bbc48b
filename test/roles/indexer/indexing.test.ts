import { readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import RocksDB from 'rocksdb-native';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import type { WrittenRun } from '../../../bench/indexer/written-run.ts';
import { structureOnly } from '../../../core/keys/key-reader.ts';
import { toUtf8 } from '../../../core/protocol/bytes.ts';
import { encode } from '../../../core/protocol/codec.ts';
import { commit, type Operation } from '../../../core/protocol/entry.ts';
import { certify, LEADER, STANDBY } from '../../core/protocol/circle.ts';
import { op, stamped, START_MS } from '../../core/protocol/samples.ts';
import { filesHolding } from '../../core/journal/disk.ts';
import { IndexerRig, KEYHOLDER, thrown, written } from './rig.ts';

const iso = (ms: number) => new Date(ms).toISOString();
const failure = (run: WrittenRun, name: string): Operation => ({
  type: 'run.end',
  outcome: { type: 'failed', error: run.seal(thrown(name, 'No.')), errorCode: 'USER_ERROR' },
});
const sleep = (wakeAtMs: number): Operation => ({ type: 'sleep.begin', id: 'nap', wakeAtMs });

async function newRig() {
  const rig = new IndexerRig();
  onTestFinished(() => rig.remove());
  return rig.start();
}

/** Every answer that depends on the index. */
async function answersOf({ api }: IndexerRig) {
  const filters = [
    {},
    { status: 'running' },
    { error: 'TypeError' },
    { executor: 'executor-1' },
    { wake_after: '2000-01-01' },
  ];
  return {
    lists: await Promise.all(filters.map((filter) => api.all('/api/runs', { ...filter, limit: 100 }))),
    overview: await api.get('/api/overview', { until: iso(START_MS + 600_000) }),
  };
}

describe('with more runs than one batch holds', () => {
  const rig = new IndexerRig();
  /** What was put in, by which the answers are judged. Three runs share each creation time. */
  const facts = Array.from({ length: 270 }, (_, n) => {
    const atMs = START_MS + 1000 * Math.floor(n / 3);
    const status = ['completed', 'completed', 'failed', 'running', 'pending'][n % 5]!;
    const attributes = { tier: `t${n % 4}`, ...(n % 9 === 0 && { $parentRunId: 'wrun_PARENT' }) };
    const about = { workflow: n % 7 < 5 ? 'order' : 'refund', atMs, attributes };
    const run = written(about, n % 2 ? STANDBY : LEADER);
    const error = status === 'failed' ? (n % 3 ? 'TypeError' : 'RangeError') : undefined;
    const wakeAtMs = status === 'running' ? START_MS + 1e6 - 37 * n : undefined;
    const last = error ? failure(run, error) : wakeAtMs ? sleep(wakeAtMs) : op.complete();
    return { ...about, run, runId: run.runId, status, error, wakeAtMs, last, executor: `executor-${n % 2}` };
  });
  let expected: Awaited<ReturnType<typeof answersOf>>;

  beforeAll(async () => {
    await rig.start();
    // In two stages, so that this index has had postings taken out, and a rebuilt one has not.
    await rig.file(...facts.map(({ run }) => run));
    const begun = facts.filter(({ status }) => status !== 'pending');
    await rig.file(...begun.map(({ run, atMs, last }) => run.write(atMs + 100, op.begin(), last)));
    expected = await answersOf(rig);
  });
  afterAll(() => rig.remove());

  it('lists exactly the runs that match any filters, in order, whatever the size of a page', async () => {
    const time = fc.integer({ min: -1, max: 91 }).map((seconds) => START_MS + 1000 * seconds);
    const filters = fc.record(
      {
        status: fc.constantFrom('completed', 'failed', 'running', 'cancelled'),
        workflow: fc.constantFrom('order', 'refund', 'workflow//./app//order', 'workflow//./other//order'),
        executor: fc.constantFrom('executor-0', 'executor-1'),
        error: fc.constantFrom('TypeError', 'USER_ERROR'),
        tier: fc.constantFrom('t1', 't2'),
        parent: fc.constant('wrun_PARENT'),
        since: time,
        until: time,
        wakeBefore: fc.integer({ min: START_MS + 990_000, max: START_MS + 1e6 }),
        order: fc.constantFrom('newest', 'oldest'),
      },
      { requiredKeys: [] },
    );
    const few = fc.tuple(
      filters,
      fc.subarray(
        ['status', 'workflow', 'executor', 'error', 'tier', 'parent', 'since', 'until', 'wakeBefore'],
        { maxLength: 3 },
      ),
    );
    const property = fc.asyncProperty(few, fc.integer({ min: 7, max: 90 }), async ([all, kept], limit) => {
      const wanted: Partial<typeof all> = Object.fromEntries(
        Object.entries(all).filter(([name]) => name === 'order' || kept.includes(name)),
      );
      const { tier, since, until, wakeBefore, ...same } = wanted;
      const matching = facts.filter(
        (fact) =>
          (same.status ?? fact.status) === fact.status &&
          [undefined, fact.workflow, `workflow//./app//${fact.workflow}`].includes(same.workflow) &&
          (same.executor ?? fact.executor) === fact.executor &&
          [undefined, fact.error, fact.error && 'USER_ERROR'].includes(same.error) &&
          (tier ?? fact.attributes.tier) === fact.attributes.tier &&
          (!same.parent || '$parentRunId' in fact.attributes) &&
          fact.atMs >= (since ?? 0) &&
          fact.atMs < (until ?? Infinity) &&
          (!wakeBefore || fact.wakeAtMs! < wakeBefore),
      );
      matching.sort((a, b) => (wakeBefore ? a.wakeAtMs! - b.wakeAtMs! : a.runId < b.runId ? -1 : 1));
      if (!wakeBefore && same.order !== 'oldest') matching.reverse();
      const times = {
        since: since && iso(since),
        until: until && iso(until),
        wake_before: wakeBefore && iso(wakeBefore),
      };
      const listed = await rig.api.ids({ ...same, ...times, attribute: tier && `tier=${tier}`, limit });
      expect(listed).toEqual(matching.map(({ runId }) => runId));
    });
    await fc.assert(property, { numRuns: 40 });
  });

  it('counts each run once, by its status, its workflow and its time', () => {
    const { runs, workflows, total, bars } = expected.overview;
    expect(runs).toEqual({ pending: 54, running: 54, completed: 108, failed: 54, cancelled: 0, damaged: 0 });
    const refunds = facts.filter(({ workflow, status }) => workflow === 'refund' && status === 'failed');
    expect(workflows[1]).toMatchObject({ workflow: 'refund', failed: refunds.length });
    expect(total).toMatchObject({ started: 270, completed: 108, failed: 54 });
    expect(total.latencyMs.p50 / 100).toBeGreaterThanOrEqual(1);
    expect(total.latencyMs.p99 / 100).toBeLessThan(1.1);
    // START_MS is twenty seconds into its minute.
    expect(bars.flatMap(({ started }: any) => started || [])).toEqual([120, 150]);
  });

  it('goes on where it stopped, and folds only what is new', async () => {
    await rig.start();
    expect(await rig.api.metric('freehold_index_entries_total')).toBe(0);
    const { run, atMs } = facts.find(({ status }) => status === 'running')!;
    await rig.file(run.write(atMs + 200, op.attributes()));
    expect(await rig.api.metric('freehold_index_entries_total')).toBe(1);
    expect(await rig.api.ids({ attribute: 'tier=gold' })).toEqual([run.runId]);
    expected = await answersOf(rig);
  });

  it('gives the same answers when it is rebuilt, and keeps no name in the clear', async () => {
    await rig.start({ reindex: true });
    expect(await answersOf(rig)).toEqual(expected);
    await rig.stop();
    for (const text of ['refund', 'TypeError', 'gold']) expect(filesHolding(rig.data, text)).toEqual([]);
  });
});

it('forgets runs that expire, and sheds their postings once they outnumber the rest', async () => {
  const rig = await newRig();
  const runs = Array.from({ length: 1040 }, (_, n) => written({ workflow: 'order', atMs: START_MS + n }));
  await rig.file(...runs);
  await Promise.all(runs.slice(10).map(({ runId }) => rig.archive.expire(runId, Date.now())));
  const left = runs.slice(0, 10).map(({ runId }) => runId);
  await expect.poll(() => rig.archive.remains.scan({ limit: 1 }), { interval: 250 }).toEqual([]);
  expect(await rig.api.ids({ status: 'pending', order: 'oldest' })).toEqual(left);
  const late = written({ workflow: 'order', atMs: START_MS + 5000 });
  await (await rig.start()).file(late);
  expect(await rig.api.ids({ workflow: 'order', order: 'oldest' })).toEqual([...left, late.runId]);
  expect((await rig.api.get('/api/overview')).runs.pending).toBe(11);
});

describe('an index that is damaged', () => {
  const folderOf = (rig: IndexerRig) => join(rig.data, 'index');
  const changeRows = (prefix: string, value: Uint8Array | null) => async (rig: IndexerRig) => {
    const db: any = new RocksDB(folderOf(rig), { writeBufferSize: 2 ** 20 });
    for await (const { key } of db.iterator({ gte: prefix, lt: `${prefix}~` }))
      await (value ? db.put(key, value) : db.delete(key));
    await db.close();
  };
  it.each([
    ['its folder is gone', (rig: IndexerRig) => rmSync(folderOf(rig), { recursive: true }), 0],
    [
      'its files are overwritten',
      (rig: IndexerRig) =>
        readdirSync(folderOf(rig)).forEach((name) =>
          writeFileSync(join(folderOf(rig), name), 'x'.repeat(99)),
        ),
      1,
    ],
    ['a row does not open', changeRows('rows/', new Uint8Array(64)), 1],
    ['blocks of its tree are missing', changeRows('bee/', null), 1],
    ['its state is missing', changeRows('state/', null), 1],
  ])('is built again from the logs when %s', async (_, damage, rebuilds) => {
    const rig = await newRig();
    const failed = written();
    await rig.file(
      written().write(START_MS, op.begin(), sleep(START_MS + 5)),
      failed.write(START_MS, op.begin(), failure(failed, 'TypeError')),
    );
    const expected = await answersOf(rig);
    await rig.stop();
    await damage(rig);
    await rig.start();
    await rig.api.lists(failed.runId);
    expect(await answersOf(await rig.settled())).toEqual(expected);
    expect(await rig.api.metric('freehold_index_rebuilds_total')).toBe(rebuilds);
  });
});

describe('one run among others', () => {
  const rig = new IndexerRig();
  beforeAll(() => rig.start());
  afterAll(() => rig.remove());
  const entriesOf = async ({ runId }: WrittenRun, query = {}) =>
    (await rig.api.all(`/api/runs/${runId}/entries`, query)).map((entry) => entry.op.type);

  it('loses the entries that a closure orphaned, from every index', async () => {
    const run = written({ workflow: 'orphan' }).write(START_MS, op.begin());
    await rig.file(run.write(START_MS + 1, op.attributes(), failure(run, 'OrphanedError')));
    expect(await rig.api.ids({ error: 'OrphanedError', attribute: 'tier=gold' })).toEqual([run.runId]);

    await rig.file(run.succeed(STANDBY, 2, certify).write(START_MS + 2, op.sleep('a')));
    for (const filter of [
      { error: 'OrphanedError' },
      { attribute: 'tier=gold' },
      { status: 'failed' },
      { executor: 'executor-0' },
    ])
      expect(await rig.api.ids({ ...filter, workflow: 'orphan' })).toEqual([]);
    expect(await rig.api.lists(run.runId)).toMatchObject({
      status: 'running',
      epoch: 1,
      executor: 'executor-1',
      attributes: {},
      errorName: null,
    });
    expect(await entriesOf(run)).toEqual([
      'run.start',
      'run.begin',
      'epoch.open',
      'transcript.commit',
      'sleep.begin',
    ]);
    expect((await rig.api.get('/api/overview')).workflows).toContainEqual(
      expect.objectContaining({ workflow: 'orphan', running: 1, failed: 0 }),
    );
  });

  it('is read from any entry on, across epochs of which one is empty', async () => {
    const run = written().write(START_MS, op.begin());
    for (const id of 'abcde') run.write(START_MS, op.call(id), op.attempt(id));
    await rig.file(run);
    await rig.file(run.succeed(STANDBY, 7, certify).succeed(LEADER, 0, certify));
    await rig.file(run.write(START_MS, op.end('a')).write(START_MS, op.end('b'), op.end('c')));
    const all = await rig.api.all(`/api/runs/${run.runId}/entries`);
    expect(all.map(({ position }) => position)).toEqual([...Array(run.entries).keys()]);
    expect(all.slice(-6).map(({ epoch }) => epoch)).toEqual([0, 1, 2, 2, 2, 2]);
    for (let cursor = 0; cursor <= all.length; cursor++)
      expect((await rig.api.get(`/api/runs/${run.runId}/entries`, { cursor, limit: 3 })).data).toEqual(
        all.slice(cursor, cursor + 3),
      );
  });

  it.each([
    ['a block that is no commit', () => toUtf8('\u0001noise'), 'ENCODING_INVALID'],
    [
      'a commit that does not fold',
      () => encode(commit, { position: 2, entries: stamped(op.end('ghost')) }),
      'FOLD_CLOCK_REGRESSED',
    ],
    [
      'a commit out of its place',
      () => encode(commit, { position: 0, entries: stamped(op.begin()) }),
      'FOLD_OUT_OF_ORDER',
    ],
  ])('is marked for %s, shows what came before, and stops no other', async (_, block, code) => {
    const [bad, good] = [written().write(START_MS, op.begin()), written()];
    bad.journal.append(block());
    await rig.file(bad, good);
    expect(await rig.api.lists(bad.runId)).toMatchObject({
      status: 'running',
      entries: 2,
      damage: { position: 2, code },
    });
    expect(await entriesOf(bad, { limit: 1 })).toEqual(['run.start', 'run.begin']);
    expect(await rig.api.ids({ damaged: 'true' })).toContain(bad.runId);
    expect(await rig.api.ids({ damaged: 'false' })).toContain(good.runId);
  });

  it('is marked if its keys do not open, and listed if its times are beyond any date', async () => {
    const [locked, late] = [written(), written().write(2 ** 53 - 1, op.begin(), sleep(2 ** 53 - 1))];
    locked.keys[0]!.structure = new Uint8Array(32);
    await rig.file(locked, late);
    expect(await rig.api.lists(locked.runId)).toMatchObject({
      workflow: '',
      entries: 0,
      createdAt: iso(START_MS),
      damage: { position: 0 },
    });
    expect(await rig.api.lists(late.runId)).toMatchObject({ wakeAt: iso(8.64e15), damage: null });
  });

  it('shows an indexer that has the structure alone all but its payloads', async () => {
    const run = written().write(START_MS, op.begin());
    await rig.file(run.write(START_MS, failure(run, 'SecretError')));
    const whole = await rig.api.viewOf(run.runId);
    expect(whole.payloads[0]!.fields.error).toEqual({
      state: 'open',
      value: { name: 'SecretError', message: 'No.' },
    });

    await rig.start({ secret: structureOnly(KEYHOLDER.readerSecret) });
    const payloads = [{ position: 2, fields: { error: { state: 'sealed' } } }];
    expect(await rig.api.viewOf(run.runId)).toEqual({
      ...whole,
      row: { ...whole.row, errorName: null },
      payloads,
    });
    expect(await rig.api.ids({ error: 'SecretError' })).toEqual([]);
  });
});
