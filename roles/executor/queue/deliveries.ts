import { randomUUID } from 'node:crypto';
import { EventEmitter } from 'node:events';
import { Counter } from 'prom-client';
import type { Outcome } from '../../../core/engine/world/delivery.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import type { Node } from '../../../core/node/node.ts';
import type { OpenRun } from '../runs/open-runs.ts';
import type { Hosts } from './hosts.ts';
import type { Message } from './mailbox.ts';

export interface InFlight {
  readonly runId: string;
  /** Its calls that are waiting on other runs. */
  waits: number;
  /** Whether the node failed one of its calls, in which case its own failure is not held against the run. */
  wasLetDown: boolean;
  /** Whether its epoch is over. Nothing that it writes is taken. */
  isFenced: boolean;
}

export type Result = { outcome: Outcome } | { error: FreeholdError; isRunsFault: boolean };

/** The deliveries under way, and the limit on how many of them may be working at once. */
export class Deliveries extends EventEmitter<{ slot: []; idle: [] }> {
  readonly #hosts: Hosts;
  readonly #concurrency: number;
  readonly #inFlight = new Map<string, InFlight>();
  /** Those whose wait is over and that need a slot to go on, in turn. They come before new deliveries. */
  readonly #returning = new Map<InFlight, () => void>();
  readonly #byRun = new Map<string, Set<InFlight>>();
  readonly #results: Counter<'outcome'>;
  #waiting = 0;

  constructor(node: Node, hosts: Hosts, concurrency: number) {
    super();
    this.#hosts = hosts;
    this.#concurrency = concurrency;
    this.#results = new Counter({
      name: 'freehold_deliveries_total',
      help: 'Queue messages handed to workflow code, by outcome.',
      labelNames: ['outcome'],
      registers: [node.metrics],
    });
  }

  get size(): number {
    return this.#inFlight.size;
  }

  get hasSlot(): boolean {
    return this.#inFlight.size - this.#waiting < this.#concurrency;
  }

  get(id: string): InFlight | undefined {
    return this.#inFlight.get(id);
  }

  isBusyWith(runId: string): boolean {
    return [...(this.#byRun.get(runId) ?? [])].some(({ isFenced }) => !isFenced);
  }

  fence(runId: string): void {
    for (const delivery of this.#byRun.get(runId) ?? []) delivery.isFenced = true;
  }

  /** Takes a slot at once. Never rejects. */
  async deliver(run: OpenRun, { id: messageId, payload, strikes }: Message): Promise<Result> {
    const id = randomUUID();
    const delivery: InFlight = { runId: run.id, waits: 0, wasLetDown: false, isFenced: false };
    const siblings = this.#byRun.get(run.id) ?? new Set();
    this.#byRun.set(run.id, siblings.add(delivery));
    const { workflow } = run.journal.manifest.body;
    this.#inFlight.set(id, delivery);
    try {
      const outcome = await this.#hosts.deliver(run.view.code, {
        id,
        messageId,
        attempt: strikes + 1,
        epoch: run.journal.transcript.current.epoch,
        workflow,
        payload,
      });
      this.#results.inc({ outcome: 'done' });
      return { outcome };
    } catch (thrown) {
      const error = FreeholdError.from(thrown);
      this.#results.inc({ outcome: 'failed' });
      return { error, isRunsFault: error.code === 'DELIVERY_FAILED' && !delivery.wasLetDown };
    } finally {
      this.#inFlight.delete(id);
      if (siblings.delete(delivery) && siblings.size === 0) this.#byRun.delete(run.id);
      if (delivery.waits > 0) this.#waiting--;
      this.#returning.get(delivery)?.();
      this.#handBackSlots();
      if (this.#inFlight.size === 0) this.emit('idle');
    }
  }

  /** Lends out a delivery's slot while it waits for another run, which may need that very slot. */
  async whileWaiting<T>(id: string, wait: () => Promise<T>): Promise<T> {
    const delivery = this.#inFlight.get(id);
    if (!delivery) return wait();
    if (delivery.waits++ === 0) this.#waiting++;
    this.#handBackSlots();
    this.emit('slot');
    try {
      return await wait();
    } finally {
      await this.#endWait(id, delivery);
    }
  }

  #endWait(id: string, delivery: InFlight): Promise<void> {
    return new Promise((resolve) => {
      const end = (): void => {
        if (--delivery.waits === 0 && this.#inFlight.has(id)) this.#waiting--;
        resolve();
      };
      if (delivery.waits > 1 || !this.#inFlight.has(id) || this.hasSlot) return end();
      this.#returning.set(delivery, () => {
        this.#returning.delete(delivery);
        end();
      });
    });
  }

  #handBackSlots(): void {
    for (const goOn of this.#returning.values()) {
      if (!this.hasSlot) return;
      goOn();
    }
  }
}
