import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { serve, TOUR } from '../support/served.ts';
import { terminal } from '../support/terminal.ts';

/** Plain, UTF-16, hex, and base64 at each of its three alignments. */
function spellings(secret: string) {
  const bytes = Buffer.from(secret);
  const base64 = [0, 1, 2].map((skip) => bytes.subarray(skip).toString('base64').slice(0, -4));
  return [secret, Buffer.from(secret, 'utf16le'), bytes.toString('hex'), ...base64];
}

function filesHolding(directory: string, secrets: string[]) {
  const files = readdirSync(directory, { recursive: true, withFileTypes: true }).filter((entry) =>
    entry.isFile(),
  );
  return files.flatMap(({ parentPath, name }) => {
    const bytes = readFileSync(join(parentPath, name));
    return secrets
      .filter((secret) => spellings(secret).some((spelling) => bytes.includes(spelling)))
      .map((secret) => `${name}: ${secret}`);
  });
}

test('no argument, result, token, error or chunk can be read in the data directory or the most verbose log', async () => {
  const shell = terminal();
  const node = await serve(shell, ['dev', TOUR], { env: { FREEHOLD_LOG_LEVEL: 'trace' } });
  const secrets = ['a-token-written-in-the-source'];
  const small = (kind: string) => secrets[secrets.push(`${kind}-${randomBytes(12).toString('hex')}`) - 1]!;
  const large = (kind: string) => small(kind) + randomBytes(300_000).toString('base64');
  const finish = async (workflow: string, ...args: unknown[]) =>
    (await node.result(await node.start(workflow, ...args))).status;

  for (const sized of [small, large]) {
    expect(await finish('echo', sized('argument'))).toBe('completed');
    expect(await finish('fail', sized('error'))).toBe('failed');
    expect(await finish('chatter', [sized('chunk')])).toBe('completed');
    const runId = await node.start('awaitLiteralHook');
    await node.call('/v1/hooks', { token: await node.hookOf(runId), payload: sized('payload') });
    expect((await node.result(runId)).status).toBe('completed');
  }
  const holder = await node.start('awaitHook', small('token'));
  // The SDK's error for a token that is taken quotes it.
  expect(await finish('awaitHook', await node.hookOf(holder))).toBe('failed');
  const hooked = await node.start('awaitWebhook');
  secrets.push(await node.hookOf(hooked));
  await node.fetch(`/.well-known/workflow/v1/webhook/${secrets.at(-1)}`, small('webhook'));
  expect((await node.result(hooked)).status).toBe('completed');
  await node.call(`/v1/runs/${holder}/cancel`, { reason: small('reason') });
  for (const refused of [`{"__proto__":"${small('refused')}"}`, small('malformed')])
    expect((await node.fetch('/v1/runs', `{"workflow":"echo","args":[${refused}]}`)).status).toBe(400);
  expect((await node.fetch('/v1/hooks', { token: small('unknown'), payload: 1 })).status).toBe(404);
  const metrics = await (await node.fetch('/metrics')).text();

  // The search does find what is stored in the clear.
  expect(filesHolding(node.data, [holder])).not.toEqual([]);
  expect(filesHolding(node.data, secrets)).toEqual([]);
  const { stdout, stderr } = await node.process.kill('SIGTERM');
  expect(filesHolding(node.data, secrets)).toEqual([]);
  expect([...secrets, node.token].filter((secret) => (stdout + stderr + metrics).includes(secret))).toEqual(
    [],
  );
  expect(stderr).toContain('Error while running workflow');
});
