import { monotonicFactory } from 'ulid';
import type { Payload } from '../../../core/engine/world/calls.ts';
import type { OpenRun } from '../runs/open-runs.ts';
import { type Lane, laneOf } from './lanes.ts';

const newUlid = monotonicFactory();

export interface Message {
  readonly id: string;
  readonly payload: Payload;
  /** While a message with this key exists, another with it is dropped. */
  readonly key: string | undefined;
  dueAtMs: number;
  /** Failed deliveries in a row, and those among them that were not the node's fault. */
  failures: number;
  strikes: number;
  timer?: NodeJS.Timeout;
  /** When a later message with its key was due, which was dropped during this one's delivery. */
  againAtMs?: number | undefined;
}

export function newMessage(
  payload: Payload,
  dueAtMs: number,
  { id, key }: { id?: string; key?: string | undefined } = {},
): Message {
  return { id: id ?? `msg_${newUlid()}`, payload, key, dueAtMs, failures: 0, strikes: 0 };
}

/** Asks for a replay and nothing more, so one that is waiting does the job of any that follow. */
export function isPlainWake({ payload }: Message): boolean {
  return !('stepId' in payload || 'replayDivergence' in payload || 'preconditionReinvocations' in payload);
}

/** One run's messages. They are never stored: a replay of the journal produces them all again. */
export class Mailbox {
  readonly run: OpenRun;
  readonly lane: Lane;
  readonly delayed = new Set<Message>();
  readonly ready: Message[] = [];
  readonly keys = new Map<string, Message>();
  readonly running = new Set<Message>();
  /** Whether a replay has produced the run's messages again. Until then, its appointment stands for them. */
  hasReplayed = false;
  /** When a replay was last made ready. It serves every timer that was due by then. */
  wokenAtMs = 0;
  /** Counts changes, so that a decision made before an await can be checked after it. */
  version = 0;

  constructor(run: OpenRun) {
    this.run = run;
    this.lane = laneOf(run.view.code);
  }

  get isBusy(): boolean {
    return this.running.size > 0 || this.ready.length > 0;
  }

  get nextDueAtMs(): number {
    let earliest = Infinity;
    for (const { dueAtMs } of this.delayed) earliest = Math.min(earliest, dueAtMs);
    return earliest;
  }

  /** Its count of failures lives only here, and is what ends a run that can never be delivered. */
  get hasFailingMessage(): boolean {
    return [...this.delayed].some(({ failures }) => failures > 0);
  }

  forget(message: Message): void {
    if (message.key !== undefined && this.keys.get(message.key) === message) this.keys.delete(message.key);
  }

  /** Drops every message that is not being delivered. */
  clear(): void {
    for (const { timer } of this.delayed) clearTimeout(timer);
    this.delayed.clear();
    this.ready.length = 0;
  }
}
