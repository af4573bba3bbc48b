import { approval } from 'freehold';
import { createHook, getWritable, sleep } from 'workflow';
import { getRun, start } from 'workflow/api';
import { chain } from './chain.ts';

async function knock(url: string): Promise<boolean> {
  'use step';
  return (await fetch(`${url}&pid=${process.pid}`)).status === 200;
}

/** Calls the benchmark's server for as long as that answers 200. */
export async function knocking(url: string): Promise<void> {
  'use workflow';
  while (await knock(url));
}

export async function waiting(): Promise<void> {
  'use workflow';
  await createHook();
}

export async function sleeping(): Promise<void> {
  'use workflow';
  await sleep('30d');
}

async function write(chunks: number): Promise<{ count: number }> {
  'use step';
  const writer = getWritable<string>().getWriter();
  let count = 0;
  for (; count < chunks; count++) await writer.write('A line of ordinary length. '.repeat(4));
  await writer.close();
  return { count };
}

export async function streaming(chunks: number): Promise<{ count: number }> {
  'use workflow';
  return write(chunks);
}

export async function approved(url: string, grantedTo: string[]): Promise<void> {
  'use workflow';
  if ((await approval({ grantedTo, quorum: grantedTo.length })).granted) await knock(url);
}

async function book(order: { line: number; note: string }): Promise<number> {
  'use step';
  return order.line + 1;
}

/** After its steps it knocks, and again for each payload. */
export async function veteran(url: string, steps: number, token: string): Promise<void> {
  'use workflow';
  const hook = createHook({ token });
  for (let line = 0; line < steps;)
    line = await book({ line, note: `An order of ordinary size. ${'.'.repeat(200)}` });
  await knock(url);
  for await (const payload of hook) await knock(`${url}${String(payload)}`);
}

async function beget(count: number): Promise<string[]> {
  'use step';
  return Promise.all(Array.from({ length: count }, async () => (await start(chain, [1, 1000])).runId));
}

async function gather(runIds: string[]): Promise<number> {
  'use step';
  const results = await Promise.all(runIds.map((runId) => getRun<{ count: number }>(runId).returnValue));
  return results.reduce((sum, { count }) => sum + count, 0);
}

const LITTER = 20;

export async function brood(children: number): Promise<number> {
  'use workflow';
  const litters: string[][] = [];
  while (LITTER * litters.length < children) litters.push(await beget(LITTER));
  let sum = 0;
  for (const runIds of litters) sum += await gather(runIds);
  return sum;
}
