import type { Event } from '@workflow/world';
import type { Call } from '../../core/engine/world/calls.ts';
import type { MirrorCall, MirrorStanding } from '../../core/engine/world/mirror-calls.ts';
import { codeOf, FreeholdError } from '../../core/node/errors.ts';
import type { Target } from '../../core/node/locate.ts';
import { Connection } from '../world/connection.ts';
import { everyItem } from './source.ts';

/** Longer than a call waits for a takeover, and than the replay before an adoption. */
const CALL_DEADLINE_MS = 150_000;

export interface LinkOptions {
  /** How long to look for an executor that is away. */
  patienceMs?: number;
  /** A connection has been made or lost. */
  onChange?: () => void;
}

/** A mirror's way to its executor. */
export class ExecutorLink {
  readonly #connection: Connection;

  constructor(target: Target, { patienceMs, onChange = () => undefined }: LinkOptions = {}) {
    const deliver = (): Promise<never> =>
      Promise.reject(new FreeholdError('HOST_UNREACHABLE', 'A mirror runs nothing.'));
    this.#connection = new Connection(target, { deliver, changed: onChange }, patienceMs);
  }

  readonly call = ((method: string, params: object) => this.#send(method, params)) as Call & MirrorCall;

  /** Changes whenever the connection does. */
  channel(): Promise<object> {
    return this.#connection.keepingAlive(() => this.#connection.channel());
  }

  /** Undefined for a run that the circle does not have. */
  standingOf(runId: string): Promise<MirrorStanding | undefined> {
    return this.call('mirror.standing', { runId }).catch((error: unknown) => {
      if (codeOf(error) === 'RUN_NOT_FOUND') return undefined;
      throw error;
    });
  }

  async eventsOf(runId: string): Promise<Event[]> {
    return everyItem((cursor) => this.call('events.list', { runId, pagination: { cursor } }));
  }

  /** Every unfinished run of the circle, a page at a time. */
  async *unfinished(): AsyncGenerator<string[]> {
    for (let cursor: string | undefined; ;) {
      const page = await this.call('mirror.unfinished', { cursor });
      yield page.runIds;
      if (page.cursor === null) return;
      ({ cursor } = page);
    }
  }

  close(): Promise<void> {
    return this.#connection.close();
  }

  /** An executor that is frozen keeps its connection, so the wait needs an end of its own. */
  #send(method: string, params: object): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const giveUp = (): void =>
        reject(new FreeholdError('EXECUTOR_UNREACHABLE', 'The executor does not answer.'));
      const deadline = setTimeout(giveUp, CALL_DEADLINE_MS).unref();
      void this.#connection
        .send(method, params)
        .then(resolve, reject)
        .finally(() => clearTimeout(deadline));
    });
  }
}
