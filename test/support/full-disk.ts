import { randomBytes } from 'node:crypto';
import { expect } from 'vitest';
import type { Served } from './served.ts';

const MAX_STARTS = 2000;

/** Starts runs until one is refused, checks that the node owns up, and returns those that it acknowledged. */
export async function fillUntilRefused(node: Served, code: string) {
  const acknowledged = new Map<string, string>();
  const tryStart = async () => {
    // Small enough to be stored in the journal itself.
    const args = [randomBytes(2700).toString('base64')];
    const response = await node.fetch('/v1/runs', { workflow: 'echo', args });
    const answer: any = await response.json();
    if (response.ok) acknowledged.set(answer.runId, args[0]!);
    return answer.code;
  };
  let refusal: string | undefined;
  while (!refusal && acknowledged.size < MAX_STARTS)
    refusal = (await Promise.all([tryStart(), tryStart(), tryStart()])).find(Boolean);

  expect(refusal, node.process.stderr).toBe(code);
  expect(acknowledged.size).toBeGreaterThan(0);
  expect(await tryStart()).toBe(code);
  const readiness = await node.fetch('/readyz');
  expect([readiness.status, await readiness.json()]).toMatchObject([503, { code }]);
  expect((await node.fetch('/healthz')).status).toBe(200);
  expect(await (await node.fetch('/metrics')).text()).toContain('freehold_ready 0');
  await expect.poll(() => node.process.stderr).toContain(`"code":"${code}"`);
  return acknowledged;
}

export async function expectAllToFinish(node: Served, acknowledged: Map<string, string>) {
  for (const [runId, value] of acknowledged) {
    const { status, result } = await node.result(runId);
    expect([runId, status, JSON.stringify(result) === JSON.stringify([value])]).toEqual([
      runId,
      'completed',
      true,
    ]);
  }
  expect((await node.fetch('/readyz')).status).toBe(200);
}
