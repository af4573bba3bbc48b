import { approval } from 'freehold';
import { createHook } from 'workflow';
import { start } from 'workflow/api';

async function next(count: number): Promise<number> {
  'use step';
  return count + 1;
}

/** `marks` has the journal's time after every `markEvery` steps. */
export async function chain(steps: number, markEvery: number): Promise<{ count: number; marks: number[] }> {
  'use workflow';
  let count = 0;
  const marks = [];
  while (count < steps) {
    count = await next(count);
    if (count % markEvery === 0) marks.push(Date.now());
  }
  return { count, marks };
}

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

export async function brood(children: number): Promise<number> {
  'use workflow';
  const raise = async (): Promise<number> => (await (await start(chain, [1, 1000])).returnValue).count;
  return (await Promise.all(Array.from({ length: children }, raise))).reduce((sum, count) => sum + count, 0);
}
