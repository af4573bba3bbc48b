import { codeOf, messageOf } from '../../../core/node/errors.ts';
import type { Node } from '../../../core/node/node.ts';
import { Rounds } from '../../../core/node/rounds.ts';
import type { OpenRuns } from '../runs/open-runs.ts';
import type { Agenda, Appointment } from './agenda.ts';
import type { Hosts } from './hosts.ts';
import type { Lane } from './lanes.ts';
import type { Scheduler } from './scheduler.ts';

const ROWS_PER_LOOK = 64;
/** Timers count elapsed time, and appointments are in wall time, which may jump. */
const MAX_NAP_MS = 30_000;
const UNREADABLE_RETRY_MS = 60_000;
const FAILED_LOOK_RETRY_MS = 1000;

export interface AlarmParts {
  node: Node;
  agenda: Agenda;
  runs: OpenRuns;
  hosts: Hosts;
  scheduler: Scheduler;
}

/** One timer for all dormant runs. It hands those that are due to the scheduler, as fast as that has room. */
export class Alarm {
  readonly #parts: AlarmParts;
  // A look that is asked for during another follows it, so an appointment booked meanwhile is seen.
  readonly #looks = new Rounds(() => this.#look());
  #timer: NodeJS.Timeout | undefined;
  /** When the next look is due. While one is under way, any booking calls for another. */
  #nextLookMs = Infinity;
  #awaitsRoom = false;

  constructor(parts: AlarmParts) {
    this.#parts = parts;
    const look = (): void => void this.#looks.request();
    parts.hosts.on('available', look);
    parts.node.health.on('change', look);
    parts.scheduler.on('parked', (dueAtMs) => dueAtMs < this.#nextLookMs && look());
    parts.scheduler.on('room', () => this.#awaitsRoom && look());
    look();
  }

  async close(): Promise<void> {
    await this.#looks.latest;
    clearTimeout(this.#timer);
  }

  async #look(): Promise<void> {
    const { node, hosts } = this.#parts;
    clearTimeout(this.#timer);
    this.#nextLookMs = Infinity;
    this.#awaitsRoom = false;
    if (node.closing.aborted || node.health.problem) return;

    let next = Date.now() + MAX_NAP_MS;
    try {
      for (const lane of hosts.lanes()) next = Math.min(next, await this.#drain(lane));
    } catch (error) {
      node.log.error({ code: codeOf(error) }, `The agenda cannot be read: ${messageOf(error)}`);
      next = Date.now() + FAILED_LOOK_RETRY_MS;
    }
    this.#nextLookMs = next;
    this.#timer = setTimeout(() => void this.#looks.request(), Math.max(0, next - Date.now())).unref();
  }

  /** Wakes one batch of a lane's due runs, and returns when to look at the lane again. */
  async #drain(lane: Lane): Promise<number> {
    const { agenda, scheduler } = this.#parts;
    if (!scheduler.hasRoom) {
      this.#awaitsRoom = true;
      return Infinity;
    }
    const counted = scheduler.backlog.of(lane);
    const appointments = await agenda.earliest(lane, ROWS_PER_LOOK);
    const due = appointments.filter(({ dueAtMs }) => dueAtMs <= Date.now());
    await Promise.all(due.map((appointment) => this.#wake(appointment)));
    // A short batch leaves none of those that were counted before it. Runs that were parked since still wait.
    scheduler.backlog.drained(lane, Math.max(due.length, due.length < ROWS_PER_LOOK ? counted : 0));
    return due.length === ROWS_PER_LOOK ? 0 : (appointments[due.length]?.dueAtMs ?? Infinity);
  }

  async #wake(appointment: Appointment): Promise<void> {
    const { node, agenda, runs, scheduler } = this.#parts;
    const { runId } = appointment;
    try {
      const run = await runs.acquire(runId);
      // Both reach the store in one batch, so the run is never in neither.
      agenda.cancel(appointment);
      if (!run) return;
      scheduler.resume(run);
      runs.release(run);
    } catch (error) {
      if (node.closing.aborted) return;
      if (codeOf(error) === 'NOT_LEADER') return agenda.cancel(appointment);
      node.log.error(
        { runId, code: codeOf(error) },
        `A run that is due cannot be opened: ${messageOf(error)}`,
      );
      agenda.cancel(appointment);
      agenda.book({ ...appointment, dueAtMs: Date.now() + UNREADABLE_RETRY_MS });
    }
  }
}
