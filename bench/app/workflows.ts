import { approval } from 'freehold';
import { createHook } from 'workflow';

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
