import { Rounds } from '../../core/node/rounds.ts';
import type { Channel } from './channel.ts';
import type { Connection } from './connection.ts';
import type { FlowRoute } from './flow-route.ts';

/** An app may use its World before it listens, so its route is looked for again after each of these. */
const SEARCH_AGAIN_MS = [100, 250, 500, 1000, 2000, 4000, 8000, 15_000, 30_000];
const RECONNECT_MS = 1000;

/** Keeps an offer to take this app's deliveries standing with its executor, if the app has a flow route. */
export class Hosting {
  readonly #connection: Connection;
  readonly #route: FlowRoute;
  readonly #deploymentId: string;
  readonly #rounds = new Rounds(() => this.#offer());
  #offeredOn: Channel | undefined;
  #searches = 0;
  #timer: NodeJS.Timeout | undefined;
  #isClosed = false;

  constructor(connection: Connection, route: FlowRoute, deploymentId: string) {
    this.#connection = connection;
    this.#route = route;
    this.#deploymentId = deploymentId;
  }

  /** Never rejects: what fails is tried again. */
  renew(): Promise<void> {
    return this.#rounds.request();
  }

  close(): void {
    this.#isClosed = true;
    clearTimeout(this.#timer);
  }

  async #offer(): Promise<void> {
    try {
      if (this.#isClosed) return;
      if (!(await this.#route.find())) return this.#renewAfter(SEARCH_AGAIN_MS[this.#searches++]);
      const channel = await this.#connection.channel();
      if (channel !== this.#offeredOn) await channel.call('host', { deploymentId: this.#deploymentId });
      this.#offeredOn = channel;
    } catch {
      this.#renewAfter(RECONNECT_MS);
    }
  }

  #renewAfter(delayMs: number | undefined): void {
    clearTimeout(this.#timer);
    if (delayMs !== undefined && !this.#isClosed)
      this.#timer = setTimeout(() => void this.renew(), delayMs).unref();
  }
}
