// When a witness may say that a run's timer goes unserved. A wake service only asks the question: the timer is from
// the executor's own note, the executor is asked by the witness, and every time is from the witness's own clocks.
import { PINGS_PER_WINDOW } from './liveness.ts';
import type { Policy } from './manifest.ts';

/** How often an answer excuses an executor for one timer. Each lasts a cooldown. */
export const MAX_EXCUSES = 3;

type Liveness = Policy['liveness'];

/** What one witness remembers of one overdue timer. Losing it only gives the executor more time. */
export interface Docket {
  epoch: number;
  executor: string;
  excuses: number;
  ruling: { verdict: 'excused' | 'upheld'; atMs: number } | null;
  /** The executors that have already lost the run over this timer. */
  deposed: string[];
}

export interface Hearing {
  openedAtMs: number;
  /** How often the executor has been told to serve the timer, and whether it has answered. */
  asked: number;
  hasAnswered: boolean;
}

/** Each epoch starts with a clean record. */
export function docketFor(known: Docket | undefined, epoch: number, executor: string): Docket {
  if (known?.epoch === epoch) return known;
  const lost = known?.ruling?.verdict === 'upheld' ? [known.executor] : [];
  return { epoch, executor, excuses: 0, ruling: null, deposed: [...(known?.deposed ?? []), ...lost] };
}

export const isOverdue = (dueAtMs: number, { graceMs }: Liveness, wallMs: number): boolean =>
  wallMs >= dueAtMs + graceMs;

/** However many services ask, and however often, a timer gets one hearing to a cooldown. */
export const mayBeHeard = ({ ruling }: Docket, { cooldownMs }: Liveness, nowMs: number): boolean =>
  !ruling || nowMs >= ruling.atMs + cooldownMs;

/**
 * Undefined while the hearing goes on. An executor that answers loses a run over one timer at most once: if the run
 * comes back with the timer unserved, no executor could serve it, and moving it again would never end.
 */
export function rule(
  docket: Docket,
  hearing: Hearing,
  liveness: Liveness,
  nowMs: number,
): Docket | undefined {
  const hasExcuse = docket.excuses < MAX_EXCUSES || docket.deposed.includes(docket.executor);
  if (hearing.hasAnswered && hasExcuse)
    return { ...docket, excuses: docket.excuses + 1, ruling: { verdict: 'excused', atMs: nowMs } };
  const hasLapsed = nowMs - hearing.openedAtMs >= liveness.windowMs && hearing.asked >= PINGS_PER_WINDOW;
  return hasLapsed ? { ...docket, ruling: { verdict: 'upheld', atMs: nowMs } } : undefined;
}

/** A ruling stands until the next could have replaced it, so that those of a majority overlap. */
export function attests({ ruling }: Docket, { cooldownMs, windowMs }: Liveness, nowMs: number): boolean {
  return ruling?.verdict === 'upheld' && nowMs < ruling.atMs + cooldownMs + 2 * windowMs;
}
