import { EventEmitter } from 'node:events';
import type { Params } from '../../../core/engine/world/calls.ts';
import { MAX_DATE_MS } from '../../../core/node/dates.ts';
import { FreeholdError, messageOf } from '../../../core/node/errors.ts';
import { sampledGauge } from '../../../core/node/gauge.ts';
import type { Node } from '../../../core/node/node.ts';
import { MAX_OPEN } from '../../../core/protocol/entry.ts';
import type { Code } from '../../../core/protocol/manifest.ts';
import type { Endings } from '../runs/endings.ts';
import type { OpenRun, OpenRuns } from '../runs/open-runs.ts';
import type { Agenda, Appointment } from './agenda.ts';
import { Backlog } from './backlog.ts';
import type { Deliveries, Result } from './deliveries.ts';
import type { Hosts } from './hosts.ts';
import { laneOf } from './lanes.ts';
import { isPlainWake, Mailbox, type Message, newMessage } from './mailbox.ts';

/** Runs that may wait in memory for a slot. Newcomers get only half, so those waiting on disk go first. */
const MAX_READY_RUNS = 1024;
const MAX_MESSAGES_PER_RUN = 2 * MAX_OPEN;
/** A run with nothing to do for longer than this leaves memory. */
const PARK_AFTER_MS = 3000;
const MAX_TIMER_MS = 30_000;
const FIRST_RETRY_MS = 100;
const MAX_RETRY_MS = 30_000;
/** For a host whose clock is behind, and which therefore found a sleep not yet over. */
const SLEEP_RECHECK_MS = 100;
/** The SDK rounds the delay of a retry up to whole seconds. */
const ROUNDING_MS = 1000;

export interface SchedulerParts {
  node: Node;
  runs: OpenRuns;
  agenda: Agenda;
  hosts: Hosts;
  deliveries: Deliveries;
  endings: Endings;
  maxBacklog: number;
}

/** Gives active runs their turns, round robin, and parks the others in the agenda. */
export class Scheduler extends EventEmitter<{ parked: [dueAtMs: number]; room: [] }> {
  readonly backlog = new Backlog();
  /** Whether a run's timers are left to wake services. The replay for their wake makes its messages again. */
  leavesTimers = false;
  readonly #parts: SchedulerParts;
  readonly #mailboxes = new Map<string, Mailbox>();
  /** The mailboxes with ready messages, in the order of their turns. */
  readonly #turns = new Set<Mailbox>();
  #isPumpDue = false;

  constructor(parts: SchedulerParts) {
    super();
    this.#parts = parts;
    parts.deliveries.on('slot', () => this.#pumpSoon());
    parts.node.health.on('change', () => this.#pumpSoon());
    parts.runs.on('evicted', (runId) => this.#drop(runId));
    const waiting = (): number => this.#turns.size + this.backlog.total;
    const help = 'Runs that are ready, and wait for a free slot or for a host.';
    sampledGauge(parts.node.metrics, 'freehold_waiting_runs', help, waiting);
  }

  get hasRoom(): boolean {
    return this.#turns.size < MAX_READY_RUNS;
  }

  assertRoomFor(code: Code): void {
    const { maxBacklog } = this.#parts;
    if (this.backlog.of(laneOf(code)) < maxBacklog) return;
    throw new FreeholdError(
      'EXECUTOR_BUSY',
      `${maxBacklog} runs are already waiting for their turn. Try again later.`,
    );
  }

  /** Asks for a replay. Call in the tick of the append that needs it. */
  wake(run: OpenRun, key?: string): void {
    this.#post(this.#mailboxOf(run), newMessage({ runId: run.id }, 0, { key }));
  }

  /** Like `wake`, for a run that has already waited in the agenda. */
  resume(run: OpenRun): void {
    this.#post(this.#mailboxOf(run, true), newMessage({ runId: run.id }, 0), true);
  }

  /** A wake service says that a timer is due. False if the run has been woken for it, or is about to be. */
  async ring({ runId, lane, dueAtMs }: Appointment): Promise<boolean> {
    const { agenda } = this.#parts;
    const booked = this.#mailboxes.has(runId) ? undefined : await agenda.appointmentOf(runId);
    const mailbox = this.#mailboxes.get(runId);
    const soonMs = Math.max(Date.now(), this.leavesTimers ? 0 : dueAtMs + ROUNDING_MS);
    if (mailbox) {
      const isWanted = mailbox.wokenAtMs < dueAtMs && mailbox.nextDueAtMs > soonMs;
      if (isWanted) this.wake(mailbox.run);
      return isWanted;
    }
    if (booked && booked.dueAtMs <= soonMs) return false;
    // By way of the agenda, which opens no more journals than there is room for.
    if (booked) agenda.cancel(booked);
    agenda.book({ runId, lane, dueAtMs });
    this.emit('parked', dueAtMs);
    return true;
  }

  /** Puts a replay ahead of every other run's turn, so that a backlog is not taken for a failure. */
  hurry(run: OpenRun): void {
    const mailbox = this.#mailboxOf(run, true);
    const isReplaying =
      [...mailbox.running].some(isPlainWake) && mailbox.wokenAtMs >= (run.view.timers.next?.dueAtMs ?? 0);
    if (!mailbox.hasFailingMessage && !isReplaying) this.resume(run);
    if (!this.#turns.has(mailbox)) return;
    const turns = [mailbox, ...this.#turns];
    this.#turns.clear();
    for (const each of turns) this.#turns.add(each);
  }

  /** Takes a message from the SDK, and returns its id. One for a step that its owner runs is dropped. */
  enqueue(run: OpenRun, { payload, key, delaySeconds = 0 }: Params<'queue'>['messages'][number]): string {
    if ('stepId' in payload && run.journal.assents.errands.has(payload.stepId ?? ''))
      return newMessage(payload, 0).id;
    const nowMs = Date.now();
    let dueAtMs = nowMs + delaySeconds * 1000;
    if ('waitContinuation' in payload && payload.waitContinuation) {
      // The SDK rounds to seconds and hops daily. The journal knows the very millisecond.
      dueAtMs = run.view.wakeTimes.has(payload.waitContinuation.correlationId) ? Infinity : nowMs;
      for (const wakeAtMs of run.view.wakeTimes.values()) dueAtMs = Math.min(dueAtMs, wakeAtMs);
      if (payload.waitContinuation.attempt > 0 && dueAtMs <= nowMs) dueAtMs = nowMs + SLEEP_RECHECK_MS;
      // Keyed by time, because the SDK's key could stand for a message that is set for a later sleep.
      key = `sleep-until-${dueAtMs}`;
    }
    const mailbox = this.#mailboxOf(run);
    if (mailbox.delayed.size + mailbox.ready.length >= MAX_MESSAGES_PER_RUN) {
      throw new FreeholdError(
        'EXECUTOR_BUSY',
        `A run may have at most ${MAX_MESSAGES_PER_RUN} messages waiting.`,
      );
    }
    return this.#post(mailbox, newMessage(payload, dueAtMs, { key })).id;
  }

  /** Drops all messages. Their runs stay active in the agenda, so the next start replays them. */
  close(): void {
    for (const mailbox of this.#mailboxes.values()) mailbox.clear();
    this.#turns.clear();
  }

  /** Should the run come back in a later epoch, a replay makes its messages again. */
  #drop(runId: string): void {
    const { agenda, deliveries } = this.#parts;
    const mailbox = this.#mailboxes.get(runId);
    if (!mailbox) return;
    mailbox.clear();
    this.#mailboxes.delete(runId);
    this.#turns.delete(mailbox);
    deliveries.fence(runId);
    agenda.deactivate(runId, undefined, undefined);
  }

  #isCurrent(mailbox: Mailbox): boolean {
    return this.#mailboxes.get(mailbox.run.id) === mailbox && !this.#parts.node.closing.aborted;
  }

  #mailboxOf(run: OpenRun, hasWaited = false): Mailbox {
    // One that is in no list takes messages and delivers none.
    if (!run.journal.isLed || (run.view.mirroring.isOn && !run.view.end)) return new Mailbox(run);
    const existing = this.#mailboxes.get(run.id);
    if (existing) return existing;
    const mailbox = new Mailbox(run);
    this.#mailboxes.set(run.id, mailbox);
    this.#parts.runs.retain(run);
    this.#parts.agenda.activate(run.id, mailbox.lane);
    // No delivery is under way, so an owned step is half-fired. Under any other id the SDK would wait out its lease.
    for (const id of new Set(run.view.owners.values())) {
      this.#schedule(mailbox, newMessage({ runId: run.id }, 0, { id }), hasWaited);
    }
    return mailbox;
  }

  /** Returns the message that will do the job, which may be an earlier one. */
  #post(mailbox: Mailbox, message: Message, hasWaited = false): Message {
    const twin = message.key === undefined ? undefined : mailbox.keys.get(message.key);
    if (twin) {
      // A step's retry. The twin may only have waited for the attempt that failed, and will then do nothing.
      if (mailbox.running.has(twin) && message.dueAtMs > Date.now()) twin.againAtMs = message.dueAtMs;
      return twin;
    }
    const last = mailbox.ready.at(-1);
    if (
      last &&
      isPlainWake(last) &&
      isPlainWake(message) &&
      message.dueAtMs <= Date.now() &&
      !mailbox.run.view.end
    )
      return last;
    if (message.key !== undefined) mailbox.keys.set(message.key, message);
    this.#schedule(mailbox, message, hasWaited);
    return message;
  }

  #schedule(mailbox: Mailbox, message: Message, hasWaited = false): void {
    const { hosts } = this.#parts;
    if (!this.#isCurrent(mailbox)) return;
    const isDue = message.dueAtMs <= Date.now();
    const mayWaitHere =
      hasWaited || mailbox.isBusy || message.failures > 0 || this.#turns.size < MAX_READY_RUNS / 2;
    mailbox.delayed.delete(message);
    if (this.#isLeftToServices(mailbox, message)) {
      mailbox.forget(message);
    } else if (isDue && mayWaitHere && hosts.serves(mailbox.lane)) {
      if (isPlainWake(message)) mailbox.wokenAtMs = Date.now();
      mailbox.ready.push(message);
      this.#turns.add(mailbox);
      this.#pumpSoon();
    } else {
      // One that is due but cannot be taken is normally parked before its timer fires.
      const delayMs = isDue ? PARK_AFTER_MS : Math.min(message.dueAtMs - Date.now(), MAX_TIMER_MS);
      message.timer = setTimeout(() => this.#schedule(mailbox, message), delayMs).unref();
      mailbox.delayed.add(message);
    }
    this.#review(mailbox);
  }

  #isLeftToServices({ run }: Mailbox, { dueAtMs, failures }: Message): boolean {
    const wakeAtMs = this.leavesTimers && failures === 0 ? run.view.timers.next?.dueAtMs : undefined;
    return wakeAtMs !== undefined && Date.now() < wakeAtMs && wakeAtMs <= dueAtMs;
  }

  /** Deferred, so that wakes from one tick fold into one delivery. */
  #pumpSoon(): void {
    if (this.#isPumpDue) return;
    this.#isPumpDue = true;
    queueMicrotask(() => {
      this.#isPumpDue = false;
      this.#pump();
    });
  }

  #pump(): void {
    const { node, deliveries } = this.#parts;
    // A mailbox that is added again goes to the back, and the loop comes round to it.
    for (const mailbox of this.#turns) {
      if (!deliveries.hasSlot || node.health.problem || node.closing.aborted) break;
      const message = mailbox.ready.shift();
      this.#turns.delete(mailbox);
      if (mailbox.ready.length > 0) this.#turns.add(mailbox);
      if (!message) continue;
      // This very delivery may begin another sleep that ends at the same time.
      if ('waitContinuation' in message.payload) mailbox.forget(message);
      mailbox.running.add(message);
      void deliveries.deliver(mailbox.run, message).then((result) => this.#finish(mailbox, message, result));
    }
    if (this.hasRoom) this.emit('room');
  }

  #finish(mailbox: Mailbox, message: Message, result: Result): void {
    const { node } = this.#parts;
    let delayMs: number | undefined;
    if ('error' in result) {
      delayMs = Math.min(FIRST_RETRY_MS * 2 ** message.failures++, MAX_RETRY_MS);
      if (result.isRunsFault) message.strikes++;
      const fields = { runId: mailbox.run.id, code: result.error.code, retryInMs: delayMs };
      if (this.#isCurrent(mailbox)) node.log.warn(fields, `A delivery failed: ${result.error.message}`);
    } else if (result.outcome.timeoutSeconds !== undefined) {
      delayMs = result.outcome.timeoutSeconds * 1000;
      message.failures = message.strikes = 0;
    } else if (message.againAtMs !== undefined) {
      delayMs = message.againAtMs - Date.now();
    } else if (isPlainWake(message)) {
      mailbox.hasReplayed = true;
    }

    message.againAtMs = undefined;
    if (delayMs === undefined) mailbox.forget(message);
    else this.#schedule(mailbox, Object.assign(message, { dueAtMs: Date.now() + delayMs }));
    mailbox.running.delete(message);
    mailbox.run.journal.flush();
    this.#review(mailbox);
    this.#pumpSoon();
  }

  /** Parks a run that has nothing to do soon, or nobody to do it. */
  #review(mailbox: Mailbox): void {
    mailbox.version++;
    if (mailbox.run.view.end || mailbox.run.journal.halt) mailbox.clear();
    if (mailbox.isBusy || !this.#isCurrent(mailbox)) return;
    const waitMs = mailbox.nextDueAtMs - Date.now();
    const staysActive = (waitMs > 0 && waitMs <= PARK_AFTER_MS) || mailbox.hasFailingMessage;
    if (staysActive && this.#parts.hosts.serves(mailbox.lane)) return;
    this.#park(mailbox).catch((error: unknown) => {
      this.#parts.node.log.debug({ runId: mailbox.run.id, reason: messageOf(error) }, 'A run stays active.');
    });
  }

  async #park(mailbox: Mailbox): Promise<void> {
    const { runs, agenda, endings } = this.#parts;
    const { run, lane, version } = mailbox;
    const [previous] = await Promise.all([agenda.appointmentOf(run.id), run.journal.durable()]);
    if (mailbox.version !== version || !this.#isCurrent(mailbox)) return;

    const nowMs = Date.now();
    const standing = mailbox.hasReplayed || run.view.end ? undefined : previous;
    // A wake is due at time 0, and takes its place behind those that have waited longer.
    const wantedAtMs = mailbox.nextDueAtMs > 0 ? Math.ceil(mailbox.nextDueAtMs) : nowMs;
    const dueAtMs = Math.min(wantedAtMs, standing?.dueAtMs ?? Infinity);
    const next =
      dueAtMs === Infinity ? undefined : { runId: run.id, lane, dueAtMs: Math.min(dueAtMs, MAX_DATE_MS) };
    mailbox.clear();
    this.#mailboxes.delete(run.id);
    if (run.view.end) endings.conclude(run);
    agenda.deactivate(run.id, previous, next);
    runs.release(run);
    if (previous && previous.dueAtMs <= nowMs) this.backlog.drained(lane, 1);
    if (next && next.dueAtMs <= nowMs) this.backlog.add(lane);
    if (next) this.emit('parked', next.dueAtMs);
  }
}
