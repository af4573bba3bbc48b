import { cpSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { bytesUnder } from '../../core/journal/compactor.ts';
import { edits, fileOf, recordsIn, verifier } from '../core/journal/exported.ts';
import { fixtureBundle } from '../support/bundles.ts';
import { ROOT } from '../support/scratch.ts';
import { serve, type Served } from '../support/served.ts';
import { type Env, Terminal, until } from '../support/terminal.ts';
import { upstream } from '../support/upstream.ts';

const shell = new Terminal({});
let executor: Served;
const launch = async (env: Env = {}) => (executor = await serve(shell, ['executor'], { env }));
const freehold = async (...args: string[]) => {
  const { stderr, json } = await shell.run([...args, '--json']);
  expect(stderr).toBe('');
  return json;
};
const failureOf = async (...args: string[]) => {
  const { code, json } = await shell.run([...args, '--json']);
  expect(code).not.toBe(0);
  return json.error;
};
const edit = (file: string, change: (document: any) => unknown) => {
  const document = JSON.parse(readFileSync(shell.path(file), 'utf8'));
  change(document);
  writeFileSync(shell.path('edited.json'), JSON.stringify(document));
  return 'edited.json';
};
const flipped = (base64: string, at: number) => {
  const bytes = Buffer.from(base64, 'base64');
  bytes[at < 0 ? bytes.length + at : at]! ^= 1;
  return bytes.toString('base64');
};

beforeAll(async () => void (await (await launch()).call('/v1/deployments', await fixtureBundle('circle'))));
afterAll(() => shell.close());

test('a run resumes from its capsule with a step, a sleep and a hook open, and pruning frees the disk', async () => {
  const api = await upstream('middle');
  const runId = await executor.start('hoarder', api.url, 'go', 100);
  await api.reached('middle');
  await until(
    async () => (await executor.inspect(runId)).hooks.length && (await executor.inspect(runId)).sleeps.length,
  );
  expect(await freehold('prune')).toMatchObject({ nodes: [{ runs: 0, problem: null }] });
  const before = await bytesUnder(executor.data);

  const made = await freehold('checkpoint', runId);
  expect(made).toMatchObject({ runId, epoch: 0, isEnd: false, cosigners: ['executor'], expiresAt: null });
  await freehold('export', runId, 'whole.freehold');
  expect(await freehold('prune')).toMatchObject({ nodes: [{ runs: 1 }] });
  // Ten large arguments and ninety small ones, which compress to a half.
  expect(before - (await bytesUnder(executor.data))).toBeGreaterThan(550_000);
  await freehold('export', runId, 'pruned.freehold');
  const [whole, pruned] = [
    await freehold('verify', 'whole.freehold'),
    await freehold('verify', 'pruned.freehold'),
  ];
  expect([whole.checkpoint, pruned.checkpoint]).toEqual([
    null,
    { position: made.position, hash: made.hash, cosigners: ['executor'] },
  ]);

  await executor.process.kill();
  await launch();
  await freehold('hook', 'go', '"gone"');
  const { result } = await executor.result(runId);
  expect(result).toEqual([10 * 100_000 + 90 * 3000, 'middle', 'gone', expect.stringMatching(/^\w{4}$/)]);
  expect(api.names()).toEqual(['middle', 'middle']);
  expect((await shell.run(['stream', runId])).stdout).toBe('"before"\n"after"\n');
  expect(await executor.inspect(runId)).toMatchObject({ pruned: true, stepCount: 105 });

  // A second checkpoint is built from the first and the entries since.
  expect(await freehold('checkpoint', runId)).toMatchObject({ isEnd: true });
  await freehold('prune');
  await freehold('export', runId, 'end.freehold', '--with-payloads');
  expect(await freehold('verify', 'end.freehold')).toMatchObject({
    status: 'completed',
    result,
    streams: [{ chunks: 2, closed: true }],
  });
  expect(await freehold('replay', 'end.freehold')).toMatchObject({
    status: 'completed',
    steps: { length: 105 },
  });

  const records = recordsIn(readFileSync(shell.path('pruned.freehold'))).map(({ record }) => record);
  const verify = verifier();
  await verify(fileOf(records));
  for (const [at, record] of records.entries()) {
    if (record.type !== 'blob' && record.type !== 'run') continue;
    for (const edited of record.type === 'run' ? edits(record.base) : [undefined]) {
      const forged =
        edited === undefined
          ? { ...record, content: record.content.toReversed() }
          : { ...record, base: edited };
      await expect(Promise.try(() => verify(fileOf(records.with(at, forged))))).rejects.toThrow();
    }
  }
});

test('a receipt verifies offline, says what it does not prove, and is notarised with its bundle', async () => {
  const api = await upstream();
  const runId = await executor.start('brood', api.url, 'a', 'b');
  await executor.result(runId);
  await freehold('receipt', runId, 'receipt.json');
  const sheet = await freehold('verify', 'receipt.json');
  writeFileSync(
    shell.path('wide.json'),
    `\ufeff${readFileSync(shell.path('receipt.json'), 'utf8')}`,
    'utf16le',
  );
  expect(await freehold('verify', 'wide.json')).toEqual(sheet);
  const { deploymentId } = await executor.inspect(runId);
  expect(sheet).toMatchObject({
    valid: true,
    runId,
    status: 'completed',
    steps: 2,
    deployment: deploymentId,
    children: { started: 2, joined: 2 },
  });
  expect(sheet.doesNotProve.join()).toMatch(/had the effect.*rests on its founder/);
  expect(readFileSync(shell.path('receipt.json')).length).toBeLessThan(8192);
  for (const change of [
    (document: any) => (document.status = 'failed'),
    (document: any) => document.doesNotProve.pop(),
    (document: any) => (document.evidence = flipped(document.evidence, -2)),
    (document: any) => (document.evidence = flipped(document.evidence, 900)),
  ])
    expect(await failureOf('verify', edit('receipt.json', change))).toMatchObject({
      code: 'EVIDENCE_INVALID',
    });

  // The parent's transcript names the very checkpoints that its children's receipts show.
  await freehold('export', runId, 'parent.freehold');
  const { children } = await freehold('verify', 'parent.freehold');
  expect((await freehold('receipt', children[0].runId, 'child.json')).checkpoint.hash).toBe(
    children[0].checkpoint,
  );

  expect(await failureOf('attest', 'list')).toMatchObject({ code: 'USAGE' });
  const first = await freehold('attest', 'add', 'receipt.json', '--proof', 'first.json');
  expect(first).toMatchObject({ index: 0, kind: 'receipt', subject: runId });
  cpSync(shell.path('.freehold/attestations'), shell.path('rival'), { recursive: true });
  expect(await freehold('attest', 'bundle')).toMatchObject({
    index: 1,
    kind: 'publication',
    subject: deploymentId,
  });
  await freehold('attest', 'add', 'child.json');
  expect(await failureOf('attest', 'add', 'edited.json')).toMatchObject({ code: 'EVIDENCE_INVALID' });
  await freehold('attest', 'prove', '1', 'second.json', '--since', 'first.json');
  expect(
    await freehold('attest', 'check', 'second.json', '--since', 'first.json', '--key', first.log),
  ).toMatchObject({ index: 1, length: 3, consistentWith: 1 });
  expect(await freehold('attest', 'check', '--since', 'second.json')).toMatchObject({
    valid: true,
    length: 3,
  });
  expect(await failureOf('attest', 'check', 'second.json', '--key', '0'.repeat(64))).toMatchObject({
    code: 'EVIDENCE_INVALID',
  });
  const tampered = edit('second.json', (document) => (document.proof = flipped(document.proof, 300)));
  expect(await failureOf('attest', 'check', tampered)).toMatchObject({ code: 'EVIDENCE_INVALID' });

  // An operator who rewrites the log is caught by anyone who has kept a proof.
  await freehold('attest', 'add', 'child.json', '--log', 'rival');
  await freehold('attest', 'add', 'child.json', '--log', 'rival', '--proof', 'rival.json');
  expect((await failureOf('attest', 'check', 'rival.json', '--since', 'second.json')).message).toContain(
    'two histories',
  );
  expect(await failureOf('attest', 'check', '--since', 'second.json', '--log', 'rival')).toMatchObject({
    code: 'EVIDENCE_INVALID',
  });
});

test('checkpoints come on a cadence and at the end, and a run then expires and cannot be started again', async () => {
  await executor.process.kill('SIGTERM');
  await launch({
    FREEHOLD_EXECUTOR_CHECKPOINT_ENTRIES: '40',
    FREEHOLD_EXECUTOR_CHECKPOINT_DELAY_SECONDS: '0',
    FREEHOLD_EXECUTOR_RETENTION: '2s',
    FREEHOLD_HISTORY_PRUNE_AFTER: '0s',
  });
  const api = await upstream();
  const blobs = () => readdirSync(join(executor.data, 'blobs')).length;
  const [before, runId] = [blobs(), await executor.start('hoarder', api.url, 'again', 20)];
  const kept = (await freehold('start', 'errand', JSON.stringify(api.url), '--retention', 'forever')).runId;
  await until(async () => (await executor.inspect(runId)).pruned);
  await executor.call('/v1/hooks', { token: await executor.hookOf(runId), payload: 'gone' });
  expect((await executor.result(runId)).status).toBe('completed');

  await until(async () => (await executor.fetch(`/v1/runs/${runId}`)).status === 404);
  expect(await failureOf('result', runId)).toMatchObject({
    code: 'RUN_NOT_FOUND',
    message: expect.stringContaining('expired'),
  });
  expect((await freehold('runs')).data.map((run: any) => run.runId)).not.toContain(runId);
  await expect.poll(blobs).toBeLessThanOrEqual(before);
  expect((await executor.fetch('/v1/runs', { workflow: 'errand', args: [api.url], runId })).status).toBe(410);
  expect(await executor.inspect(kept)).toMatchObject({
    pruned: true,
    checkpoint: { isEnd: true, expiresAt: null },
  });
  expect(executor.process.stderr).not.toMatch(/"level":"(error|warn)"/);
});

test('a run is bridged to a later contract, which a release without it refuses by name', async () => {
  await executor.process.kill('SIGTERM');
  await launch();
  const api = await upstream('two');
  const runId = await executor.start('errand', api.url, 'one', 'two', 'three');
  await api.reached('two');
  await executor.process.kill();

  const later = { NODE_OPTIONS: `--import ${join(ROOT, 'test/support/second-contract.mjs')}` };
  expect(
    (await shell.run(['executor', '--json'], { env: { FREEHOLD_EXECUTOR_CONTRACT: 'freehold/test' } })).json
      .error.code,
  ).toBe('CONFIG_INVALID');
  await launch({ ...later, FREEHOLD_EXECUTOR_CONTRACT: 'freehold/test' });
  expect((await executor.result(runId)).result).toEqual(['one', 'two', 'three']);
  await freehold('export', runId, 'bridged.freehold');
  expect((await shell.run(['verify', 'bridged.freehold', '--json'], { env: later })).json).toMatchObject({
    valid: true,
    status: 'completed',
  });
  expect((await failureOf('verify', 'bridged.freehold')).message).toContain(
    'follows the contract "freehold/test"',
  );
  await freehold('checkpoint', runId);
  await freehold('prune');
  await freehold('export', runId, 'bridged.freehold');
  expect((await shell.run(['verify', 'bridged.freehold', '--json'], { env: later })).json).toMatchObject({
    valid: true,
  });
});

test('an archival replica prunes nothing, and an executor cannot be a verification replica', async () => {
  await executor.process.kill('SIGTERM');
  const unfit = await shell.run(['executor', '--json'], {
    env: { FREEHOLD_HISTORY_REPLICA: 'verification' },
  });
  expect(unfit.json.error).toMatchObject({ code: 'CONFIG_INVALID' });
  await launch({ FREEHOLD_HISTORY_REPLICA: 'archival' });
  const runId = await executor.start('errand', (await upstream()).url, 'one');
  await executor.result(runId);
  await freehold('checkpoint', runId);
  const { code, json } = await shell.run(['prune', '--json']);
  expect([code, json.nodes]).toMatchObject([1, [{ problem: expect.stringContaining('archival') }]]);
  expect((await executor.inspect(runId)).pruned).toBe(false);
});
