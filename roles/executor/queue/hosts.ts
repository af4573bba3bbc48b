import { EventEmitter } from 'node:events';
import { z } from 'zod';
import type { Delivery, Outcome } from '../../../core/engine/world/delivery.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import type { Code } from '../../../core/protocol/manifest.ts';
import { appLane, BUNDLE_LANE, type Lane, laneOf } from './lanes.ts';
import type { Workers } from './workers.ts';

/** A connected app that serves its own flow route. */
export type AppHost = (delivery: Delivery) => Promise<unknown>;

const outcome = z.object({ timeoutSeconds: z.number().min(0).optional() });

/** Where workflow code can run right now: in this executor's workers, and in the apps connected to it. */
export class Hosts extends EventEmitter<{ available: [] }> {
  readonly #workers: Workers | undefined;
  readonly #apps = new Map<Lane, Set<AppHost>>();

  /** Without workers, the runs of bundles wait for an executor that has them. */
  constructor(workers: Workers | undefined) {
    super();
    this.#workers = workers;
  }

  lanes(): Lane[] {
    return [...(this.#workers ? [BUNDLE_LANE] : []), ...this.#apps.keys()];
  }

  serves(lane: Lane): boolean {
    return lane === BUNDLE_LANE ? this.#workers !== undefined : this.#apps.has(lane);
  }

  /** Whether the code can run here. A bundle is fetched and loaded first, and throws if that fails. */
  async prepare(code: Code): Promise<boolean> {
    if (code.type === 'bundle') await this.#workers?.use(code, () => Promise.resolve());
    return this.serves(laneOf(code));
  }

  /** Returns the function that detaches it. */
  attach(deployment: string, host: AppHost): () => void {
    const lane = appLane(deployment);
    const hosts = this.#apps.get(lane) ?? new Set();
    this.#apps.set(lane, hosts.add(host));
    this.emit('available');
    return () => {
      if (hosts.delete(host) && hosts.size === 0) this.#apps.delete(lane);
    };
  }

  async deliver(code: Code, delivery: Delivery): Promise<Outcome> {
    if (code.type === 'bundle' && this.#workers)
      return this.#workers.use(code, (worker) => worker.deliver(delivery));
    // The SDK keeps a step from running twice at once only within a process, so one host gets all while it lasts.
    const [host] = this.#apps.get(laneOf(code)) ?? [];
    if (!host)
      throw new FreeholdError('HOST_UNREACHABLE', 'No process that can run this deployment is connected.');
    return outcome.parse(await host({ ...delivery, isInApp: true }));
  }
}
