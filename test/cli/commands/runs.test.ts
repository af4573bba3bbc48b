import { beforeAll, describe, expect, test } from 'vitest';
import { MAX_JSON_BYTES } from '../../../core/node/user-text.ts';
import { serve, type Served } from '../../support/served.ts';
import { MAIN, sharedTerminal } from '../../support/terminal.ts';

const shell = sharedTerminal();
const freehold = (...args: string[]) => shell.run(args);
let node: Served;

beforeAll(async () => {
  node = await (await serve(shell)).deployTour();
});

async function finished(workflow: string, ...args: unknown[]) {
  return (await node.result(await node.start(workflow, ...args))).runId;
}

describe('start', () => {
  test('prints the id of a run that has each argument, given inline, in a file or on standard input', async () => {
    shell.write({ 'utf16.json': Buffer.from('\ufeff{\r\n"name": "Zoë"\r\n}\r\n', 'utf16le') });
    const { code, stdout } = await shell.run(['start', 'echo', '-1.5', '@utf16.json', '@-'], {
      input: '\ufeff[null]',
    });
    expect([code, stdout]).toEqual([0, expect.stringMatching(/^wrun_\w{26}\n$/)]);
    expect((await node.result(stdout.trim())).result).toEqual([-1.5, { name: 'Zoë' }, [null]]);
  });

  test.each([
    [['ecko'], 1, 'WORKFLOW_UNKNOWN', /Did you mean "echo"\? The deployed ones are .*chatter, echo, fail/],
    [['echo', '1', '{"a":1,}'], 2, 'JSON_INVALID', /Argument 2 .* line 1, column 8/],
    [['echo', 'text'], 2, 'JSON_INVALID', /A string needs its quotes/],
    [['echo', '@missing.json'], 2, 'FILE_UNREADABLE', /missing\.json: there is no such file/],
  ])('refuses %j by its cause, and starts nothing', async (args, exit, code, cause) => {
    const before = await node.call('/v1/runs');
    const refused = await freehold('start', ...args, '--json');
    expect(refused).toMatchObject({
      code: exit,
      json: { error: { code, message: expect.stringMatching(cause) } },
    });
    expect(refused.stderr).toBe(`${code}: ${refused.json.error.message}\n`);
    expect(await node.call('/v1/runs')).toEqual(before);
  });

  test('refuses arguments that are together over the limit, and states it', async () => {
    shell.write({ 'half.json': JSON.stringify('x'.repeat(MAX_JSON_BYTES / 2)) });
    const { code, stderr } = await freehold('start', 'echo', '@half.json', '@half.json');
    expect([code, stderr]).toEqual([
      1,
      `LIMIT_EXCEEDED: The request is over the limit of ${MAX_JSON_BYTES} bytes.\n`,
    ]);
  });
});

describe('result', () => {
  test('prints JSON alone, as does the executor, even when workflows and steps print', async () => {
    const { runId } = (await freehold('--json', 'start', 'noisy')).json;
    expect((await freehold('result', runId, '--json')).json).toEqual({
      runId,
      status: 'completed',
      result: 'done',
    });
    await expect.poll(() => node.process.stderr).toContain('written by a step');
    const log = node.process.stderr
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line).msg);
    expect(log).toEqual(expect.arrayContaining(['printed by a workflow', 'printed by a step']));
    expect(node.process.json.url).toBe(node.url);
  });

  test('exits 1 with the error of a run that failed', async () => {
    const runId = await finished('fail', 'out of tea');
    expect(await freehold('result', runId)).toMatchObject({
      code: 1,
      stdout: '',
      stderr: `RUN_FAILED: ${runId} failed: out of tea\n`,
    });
    expect(await freehold('result', runId, '--json')).toMatchObject({
      code: 1,
      json: { status: 'failed', error: { message: 'out of tea' } },
    });
  });

  test('gives up at --timeout', async () => {
    const { code, stderr } = await freehold(
      'result',
      await node.start('awaitHook', 'never'),
      '--timeout',
      '0',
    );
    expect([code, stderr]).toEqual([1, expect.stringMatching(/^TIMED_OUT: /)]);
  });

  test('fails when its output cannot be written', async () => {
    const command = [process.execPath, MAIN, 'result', await finished('echo', 1)];
    // Standard output is open for reading only.
    const { code, stderr } = await shell.launch(['sh', '-c', 'exec "$@" 1<"$0"', MAIN, ...command]).ended;
    expect([code, stderr]).toEqual([1, expect.stringMatching(/^FILE_UNWRITABLE: /)]);
  });
});

test('runs lists the newest first, a page at a time, by workflow and status', async () => {
  const [older, newer] = [await finished('chatter', []), await finished('chatter', [])];
  const filter = ['runs', '--workflow', 'chatter', '--limit', '1'];
  const { data, cursor } = (await freehold(...filter, '--json')).json;
  expect(data).toMatchObject([{ runId: newer, workflow: 'chatter', status: 'completed' }]);
  expect((await freehold(...filter, '--cursor', cursor)).stdout).toMatch(
    new RegExp(`^RUN +WORKFLOW +STATUS +CREATED\n${older} +chatter +completed`),
  );
  expect((await freehold(...filter, '--status', 'failed')).stdout).toBe('No runs.\n');
});

test('inspect shows the epoch, the executor, the steps and the result', async () => {
  const runId = await finished('echo', 7);
  expect((await freehold('inspect', runId, '--json')).json).toMatchObject({
    runId,
    status: 'completed',
    epoch: 0,
    executor: 'executor',
    input: [7],
    steps: [{ name: 'passOn', status: 'completed', attempt: 1 }],
  });
  expect((await freehold('inspect', runId)).stdout).toMatch(
    /^Result +\[7\]\n\nSTEP.*\npassOn +completed +1/m,
  );
});

test('inspect shows why a step failed', async () => {
  const runId = await finished('fail', 'card declined');
  expect((await freehold('inspect', runId)).stdout).toMatch(/^\w+ +failed +1 .*card declined/m);
});

test('stream prints one value to a line, from any index, in any namespace', async () => {
  const chunks = Array.from({ length: 50 }, (_, i) => ({ i }));
  const lines = chunks.map((chunk) => `${JSON.stringify(chunk)}\n`);
  const runId = await node.start('chatter', chunks, 'side/notes');
  expect((await freehold('stream', runId, '--namespace', 'side/notes')).stdout).toBe(lines.join(''));
  expect(
    (await freehold('stream', runId, '--namespace', 'side/notes', '--from', '-2', '--json')).stdout,
  ).toBe(lines.slice(-2).join(''));
  expect(await freehold('stream', runId)).toMatchObject({ code: 0, stdout: '' });
});

test('hook resumes a run once, even by a token that looks like an option', async () => {
  const runId = await node.start('awaitHook', '-Vx3');
  expect((await freehold('hook', await node.hookOf(runId), '{"ok":true}', '--json')).json).toMatchObject({
    runId,
  });
  expect((await node.result(runId)).result).toEqual({ ok: true });
  expect(await freehold('hook', '-Vx3', '1', '--json')).toMatchObject({
    code: 1,
    json: { error: { code: 'HOOK_NOT_FOUND' } },
  });
});

test('cancel ends a waiting run, and refuses one that has completed', async () => {
  const runId = await node.start('awaitHook', 'to be cancelled');
  expect((await freehold('cancel', runId, '--reason', 'Ordered twice', '--json')).json).toEqual({
    runId,
    status: 'cancelled',
  });
  expect(await freehold('result', runId)).toMatchObject({
    code: 1,
    stderr: `RUN_CANCELLED: ${runId} was cancelled.\n`,
  });
  expect(await freehold('cancel', await finished('echo'))).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/^RUN_ENDED: /),
  });
});

test("a user's text is shown, and never obeyed by the terminal", async () => {
  const text = 'a\u001b[2J\u009b31m\u0007\r\u202eb';
  const [failed, waiting] = [await finished('fail', text), await node.start('awaitHook', text)];
  await node.hookOf(waiting);
  const outputs = await Promise.all([
    freehold('result', failed),
    freehold('inspect', waiting),
    freehold('start', text, '--json'),
  ]);
  for (const { stdout, stderr } of outputs) {
    expect(stdout + stderr).toContain('a\\u001b[2J\\u009b31m');
    expect((stdout + stderr).replaceAll('\n', '')).not.toMatch(/[\p{Cc}\u202e]/u);
  }
});

describe('export and verify', () => {
  test('an export verifies with no executor, and shows its result only if it was given the key', async () => {
    const runId = await finished('echo', 'kept');
    await Promise.all([
      freehold('export', runId, 'sealed.freehold'),
      freehold('export', runId, 'open.freehold', '--with-payloads'),
    ]);
    const { executorKey, transcriptHash } = await node.inspect(runId);
    const [sealed, open, forged] = await Promise.all([
      freehold('verify', 'sealed.freehold', '--signer', executorKey, '--data', 'nowhere', '--json'),
      freehold('verify', 'open.freehold'),
      freehold('verify', 'sealed.freehold', '--signer', '0'.repeat(64), '--json'),
    ]);
    expect(sealed.json).toMatchObject({ valid: true, runId, transcriptHash, payloadsOpened: false });
    expect(sealed.stdout).not.toContain('kept');
    expect(open.stdout).toMatch(/^Result +\["kept"\]$/m);
    expect(forged).toMatchObject({ code: 1, json: { error: { code: 'EXPORT_INVALID' } } });
  });

  test('export says why it cannot write', async () => {
    const { code, stderr } = await freehold('export', await finished('echo'), 'missing/run.freehold');
    expect([code, stderr]).toEqual([
      1,
      'FILE_UNWRITABLE: Cannot write missing/run.freehold: its folder does not exist.\n',
    ]);
  });
});

describe('a client finds its node', () => {
  const elsewhere = { cwd: shell.path('..') };
  const wrong = '0'.repeat(64);

  test.each([
    ['by FREEHOLD_DATA', () => [[], { FREEHOLD_DATA: node.data }]],
    [
      'by --data, before either variable',
      () => [['--data', node.data], { FREEHOLD_DATA: 'nowhere', FREEHOLD_URL: 'nowhere' }],
    ],
    [
      'by --url, with a token that ends as a line does',
      () => [['--url', `${node.url}/`], { FREEHOLD_TOKEN: `${node.token}\r\n` }],
    ],
    ['by FREEHOLD_URL', () => [[], { FREEHOLD_URL: node.url, FREEHOLD_TOKEN: node.token }]],
  ] as [string, () => [string[], Record<string, string>]][])('%s', async (_, given) => {
    const [args, env] = given();
    expect(await shell.run(['runs', ...args], { ...elsewhere, env })).toMatchObject({ code: 0, stderr: '' });
  });

  test('and is refused with the wrong token', async () => {
    const refused = await shell.run(['runs', '--url', node.url, '--json'], {
      env: { FREEHOLD_TOKEN: wrong },
    });
    expect(refused).toMatchObject({ code: 1, json: { error: { code: 'UNAUTHORIZED' } } });
  });
});
