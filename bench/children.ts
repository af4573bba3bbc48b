import type { ChildProcess } from 'node:child_process';
import { Child } from '../cli/cluster/child.ts';
import type { Place } from './place.ts';

export const STOP_MS = 15_000;
const ANSWER_DEADLINE_MS = 600_000;

/** Runs a `freehold` command that serves. */
export type Launch = (...args: string[]) => Child;

/** Whatever `use` launches is stopped when it ends. */
export async function withChildren<T>(place: Place, use: (launch: Launch) => Promise<T>): Promise<T> {
  const children: Child[] = [];
  try {
    return await use((...args) => {
      const child = new Child(args, place);
      children.push(child);
      return child;
    });
  } finally {
    for (const child of children) await child.stop(STOP_MS);
  }
}

export function nextMessage(child: ChildProcess): Promise<unknown> {
  return new Promise((resolve, reject) => {
    const fail = (): void => reject(new Error("A benchmark's process died or hung."));
    const deadline = setTimeout(fail, ANSWER_DEADLINE_MS).unref();
    child.once('exit', fail).once('message', (message) => {
      clearTimeout(deadline);
      child.off('exit', fail);
      resolve(message);
    });
  });
}
