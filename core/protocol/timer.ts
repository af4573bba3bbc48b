// A timer, as anyone but an executor knows it: a time, and a handle that says nothing else.
import { compareBytes, toHex } from './bytes.ts';
import { encode, fixed, type Infer, struct, text, uint } from './codec.ts';
import { keyedDigest } from './hash.ts';

export const DAY_MS = 86_400_000;
export const HANDLE_BYTES = 16;

export const timerFields = { dueAtMs: uint, handle: fixed(HANDLE_BYTES) };
export const timer = struct(timerFields);
export type Timer = Infer<typeof timer>;

const named = struct({ runId: text(64), id: text(128), dueAtMs: uint });

/** The same in every epoch and at every executor. Two timers of one run have nothing in common. */
export function timerOf(wakeKey: Uint8Array, runId: string, id: string, dueAtMs: number): Timer {
  const digest = keyedDigest('wake handle', wakeKey, encode(named, { runId, id, dueAtMs }));
  return { dueAtMs, handle: digest.subarray(0, HANDLE_BYTES) };
}

export const compareTimers = (a: Timer, b: Timer): number =>
  a.dueAtMs - b.dueAtMs || compareBytes(a.handle, b.handle);

export const sameTimer = (a: Timer | null, b: Timer | null): boolean =>
  a && b ? compareTimers(a, b) === 0 : a === b;

/** Sorts as `compareTimers` does. */
export const nameOfTimer = ({ dueAtMs, handle }: Timer): string =>
  `${String(dueAtMs).padStart(16, '0')} ${toHex(handle)}`;

/** Comes before every timer that is due at this time or later. */
export const justBefore = (dueAtMs: number): Timer => ({ dueAtMs, handle: new Uint8Array(HANDLE_BYTES) });

/** Days are those of UTC, counted from 1970. */
export const dayOf = (atMs: number): number => Math.floor(atMs / DAY_MS);
