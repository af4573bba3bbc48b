import { setTimeout as delay } from 'node:timers/promises';
import { isRepeatableEvent, type Params, type Results } from '../../core/engine/world/calls.ts';
import { codeOf, FreeholdError } from '../../core/node/errors.ts';
import { locate, type Target } from '../../core/node/locate.ts';
import { attach, type Channel, type ChannelEvents, embed } from './channel.ts';

/** How long a call waits for an executor that is away, which is enough for a restart. */
const REACH_DEADLINE_MS = 10_000;
const REACH_RETRY_MS = 100;
const MAX_SENDS = 3;
const PASSING = new Set(['EXECUTOR_UNREACHABLE', 'DATA_LOCKED']);

export interface ConnectionEvents {
  deliver(delivery: unknown): Promise<unknown>;
  /** A channel has opened or been lost. */
  changed(): void;
}

/** Whether a call may be sent again when its answer was lost. */
function isRepeatable(method: string, params: object): boolean {
  if (method !== 'events.create') return method !== 'events.createBatch' && method !== 'streams.write';
  return isRepeatableEvent(params as Params<'events.create'>);
}

/** Reaches the executor that a target names, or else becomes it, and does so again when that one goes away. */
export class Connection {
  readonly #target: Target;
  readonly #events: ConnectionEvents;
  readonly #patienceMs: number;
  #channel: Promise<Channel> | undefined;
  /** An executor that runs on its own is waited for. Taking its directory would keep it from restarting. */
  #mayEmbed = true;
  #isClosed = false;
  #calls = 0;
  /** Holds the process open while, and only while, a call is unanswered. */
  readonly #keepAlive = setInterval(() => undefined, 2 ** 30).unref();

  constructor(target: Target, events: ConnectionEvents, patienceMs = REACH_DEADLINE_MS) {
    this.#patienceMs = patienceMs;
    this.#target = target;
    this.#events = events;
  }

  send(method: string, params: object, signal?: AbortSignal): Promise<unknown> {
    return this.keepingAlive(async () => {
      for (let sends = 1; ; sends++) {
        const channel = await this.channel();
        try {
          return await channel.call(method, params, signal);
        } catch (error) {
          if (
            codeOf(error) !== 'EXECUTOR_UNREACHABLE' ||
            sends === MAX_SENDS ||
            !isRepeatable(method, params)
          )
            throw error;
        }
      }
    });
  }

  async keepingAlive<T>(task: () => Promise<T>): Promise<T> {
    if (this.#calls++ === 0) this.#keepAlive.ref();
    try {
      return await task();
    } finally {
      if (--this.#calls === 0) this.#keepAlive.unref();
    }
  }

  channel(): Promise<Channel> {
    return (this.#channel ??= this.#open().then(
      (channel) => {
        queueMicrotask(() => this.#events.changed());
        return channel;
      },
      (error: unknown) => {
        this.#channel = undefined;
        throw error;
      },
    ));
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#keepAlive.ref();
    await this.#channel?.then(
      (channel) => channel.close(),
      () => undefined,
    );
    this.#channel = undefined;
    clearInterval(this.#keepAlive);
  }

  async #open(): Promise<Channel> {
    for (
      const deadline = performance.now() + this.#patienceMs;
      ;
      await delay(REACH_RETRY_MS, undefined, { ref: false })
    ) {
      if (this.#isClosed) throw new FreeholdError('SHUTTING_DOWN', 'This World has been closed.');
      try {
        return await this.#attachOrEmbed();
      } catch (error) {
        if (!PASSING.has(codeOf(error) ?? '') || performance.now() > deadline) throw error;
      }
    }
  }

  async #attachOrEmbed(): Promise<Channel> {
    let isOpen = false;
    const events: ChannelEvents = {
      deliver: (delivery) => this.#events.deliver(delivery),
      lost: () => {
        if (!isOpen) return;
        this.#channel = undefined;
        this.#events.changed();
      },
    };
    const address = await locate(this.#target);
    if (!address && this.#mayEmbed) return embed(this.#target.data, events);
    if (!address)
      throw new FreeholdError('EXECUTOR_UNREACHABLE', `The executor of ${this.#target.data} has stopped.`);

    const channel = await attach(address, events);
    this.#mayEmbed = !((await channel.call('deployment', {})) as Results['deployment']).runsBundles;
    isOpen = true;
    return channel;
  }
}
