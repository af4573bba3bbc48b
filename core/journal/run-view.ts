import type { Entry, Operation } from '../protocol/entry.ts';
import type { Code } from '../protocol/manifest.ts';
import { Mirroring } from './mirroring.ts';
import { RunTimers } from './run-timers.ts';
import { StreamRecords } from './stream-records.ts';

export interface StepView {
  readonly call: Entry<'step.call'>;
  readonly status: 'pending' | 'running' | 'completed' | 'failed';
  readonly attempt: number;
  readonly updatedAtMs: number;
  readonly startedAtMs?: number;
  readonly end?: Entry<'step.end'>;
  readonly lastError?: Entry<'step.error'>;
}

export interface SleepView {
  readonly begin: Entry<'sleep.begin'>;
  readonly endedAtMs?: number;
}

export interface HookView {
  readonly open: Entry<'hook.await'>;
  readonly disposal?: Entry<'hook.dispose'>;
}

export function isEntry<T extends Operation['type']>(entry: Entry | undefined, type: T): entry is Entry<T> {
  return entry?.op.type === type;
}

/**
 * The SDK's view of a run, folded from the same entries as its transcript. Steps, sleeps and hooks are
 * replaced and never changed, so one that was read stays consistent across an await.
 */
export class RunView {
  /** The entries that are SDK events. An event's slot is its index plus one. */
  readonly events: Entry[] = [];
  readonly attributes = new Map<string, string>();
  readonly steps = new Map<string, StepView>();
  readonly sleeps = new Map<string, SleepView>();
  readonly hooks = new Map<string, HookView>();
  readonly streams = new StreamRecords();
  /** The calls that were settled by their one entry: attribute changes and hooks that lost their token. */
  readonly settledCalls = new Set<string>();
  /** The slot of each hook payload, by the id that its sender gave it. */
  readonly resumes = new Map<string, number>();
  /** When each open sleep ends. */
  readonly wakeTimes = new Map<string, number>();
  readonly timers = new RunTimers();
  readonly mirroring = new Mirroring();
  /** The message that runs each inline step whose outcome is not yet recorded. */
  readonly owners = new Map<string, string>();
  /** Every child, and those whose last checkpoints are not on record. */
  readonly children = new Set<string>();
  readonly openChildren = new Set<string>();
  /** Set once a run that has ended is to wait for none of those. */
  hasLetChildrenGo = false;
  startedAtMs: number | undefined;
  end: Entry<'run.end'> | undefined;
  updatedAtMs = 0;
  /** How often any step has begun. */
  attempts = 0;
  readonly #running = new Set<string>();

  get hasRunningStep(): boolean {
    return this.#running.size > 0;
  }

  get start(): Entry<'run.start'> {
    return this.events[0] as Entry<'run.start'>;
  }

  /** The code that advances the run whenever the circle does. */
  get code(): Code {
    return this.mirroring.code ?? this.start.op.manifest.body.code;
  }

  /** Whether a hook waits for payloads, or its run ended and asked to retain its token. */
  isOpen({ open, disposal }: HookView, nowMs: number): boolean {
    return !disposal && (!this.end || (open.op.retainUntilMs ?? 0) > nowMs);
  }

  /** The hooks of a copy have their tokens in the other World. */
  holdsToken(hook: HookView, nowMs: number): boolean {
    return !this.mirroring.isOn && this.isOpen(hook, nowMs);
  }

  /** Takes entries that the transcript has accepted. */
  observe(recorded: Entry): void {
    const entry = this.mirroring.asStamped(recorded);
    const { op } = entry;
    const atMs = entry.at.physicalMs;
    const slot = this.events.length + 1;
    this.timers.observe(entry, this.end !== undefined);
    switch (op.type) {
      case 'run.start':
        this.#setAttributes(op.attributes, atMs);
        break;
      case 'run.begin':
        this.startedAtMs = this.updatedAtMs = atMs;
        break;
      case 'run.end':
        this.end = { ...entry, op };
        this.updatedAtMs = atMs;
        break;
      case 'attributes.set':
        this.#setAttributes(op.changes, atMs);
        if (op.call) this.settledCalls.add(op.call.id);
        break;
      case 'step.call':
        this.steps.set(op.id, {
          call: { ...entry, op },
          status: 'pending',
          attempt: 0,
          updatedAtMs: atMs,
        });
        break;
      case 'step.begin': {
        const startedAtMs = this.steps.get(op.id)?.startedAtMs ?? atMs;
        this.#updateStep(op.id, { status: 'running', attempt: op.attempt, startedAtMs, updatedAtMs: atMs });
        if (op.owner !== null) this.owners.set(op.id, op.owner);
        this.#running.add(op.id);
        this.attempts++;
        break;
      }
      case 'step.end':
        this.#updateStep(op.id, { status: 'completed', end: { ...entry, op }, updatedAtMs: atMs });
        break;
      case 'step.error':
        this.#updateStep(op.id, {
          status: op.willRetry ? 'pending' : 'failed',
          lastError: { ...entry, op },
          updatedAtMs: atMs,
        });
        break;
      case 'sleep.begin':
        this.sleeps.set(op.id, { begin: { ...entry, op } });
        this.wakeTimes.set(op.id, op.wakeAtMs);
        break;
      case 'sleep.end':
        update(this.sleeps, op.id, { endedAtMs: atMs });
        this.wakeTimes.delete(op.id);
        break;
      case 'hook.await':
        this.hooks.set(op.id, { open: { ...entry, op } });
        break;
      case 'hook.conflict':
        this.settledCalls.add(op.id);
        break;
      case 'hook.receive':
        if (op.resume) this.resumes.set(op.resume.id, slot);
        break;
      case 'hook.dispose':
        update(this.hooks, op.id, { disposal: { ...entry, op } });
        break;
      case 'child.spawn':
        this.children.add(op.runId);
        return void this.openChildren.add(op.runId);
      case 'child.join':
        return void this.openChildren.delete(op.runId);
      case 'mirror.begin':
      case 'mirror.end':
        // The run's timers pass with it.
        this.timers.changes++;
        return this.mirroring.observe(op);
      case 'mirror.skip':
      case 'mirror.stamp':
        return this.mirroring.observe(op);
      default:
        return this.streams.observe(op);
    }
    this.mirroring.noteEvent();
    this.events.push(entry);
  }

  #updateStep(id: string, change: Partial<StepView>): void {
    update(this.steps, id, change);
    this.owners.delete(id);
    this.#running.delete(id);
  }

  #setAttributes(changes: { key: string; value: string | null }[], atMs: number): void {
    for (const { key, value } of changes) {
      if (value === null) this.attributes.delete(key);
      else this.attributes.set(key, value);
    }
    this.updatedAtMs = atMs;
  }
}

function update<T>(items: Map<string, T>, id: string, change: Partial<T>): void {
  const item = items.get(id);
  if (item) items.set(id, { ...item, ...change });
}
