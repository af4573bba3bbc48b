import type { Bundle } from '../../../core/engine/bundle.ts';
import { BundleWorker, type Load } from '../../../core/engine/worker/bundle-worker.ts';
import { FreeholdError, messageOf } from '../../../core/node/errors.ts';
import type { Node } from '../../../core/node/node.ts';
import type { Handler } from '../../../core/node/rpc.ts';
import { NO_BYTES, toHex } from '../../../core/protocol/bytes.ts';
import type { StepOwners } from '../../../core/protocol/manifest.ts';
import type { BundleCode, Deployments } from '../deployments.ts';
import type { Publishers } from '../publishers.ts';

const IDLE_MS = 60_000;
/** With more workers than this, idle ones are stopped sooner. Busy ones are bounded by the concurrency limit. */
const MAX_IDLE_WORKERS = 4;
const SWEEP_MS = 2000;

type Loaded = Omit<Load, 'webhookPort'>;

interface Slot {
  worker: Promise<BundleWorker>;
  users: number;
  usedAt: number;
}

/** What a worker needs from parts that are made after it. */
export interface WorkerWiring {
  handler: Handler;
  webhookPort: number;
}

/** One thread for each bundle in use. That of the current bundle stays warm. */
export class Workers {
  readonly #node: Node;
  readonly #deployments: Deployments;
  readonly #publishers: Publishers;
  readonly #wiring: Promise<WorkerWiring>;
  readonly #slots = new Map<string, Slot>();
  readonly #sweeper = setInterval(() => this.#sweep(), SWEEP_MS).unref();

  constructor(node: Node, deployments: Deployments, publishers: Publishers, wiring: Promise<WorkerWiring>) {
    this.#publishers = publishers;
    this.#node = node;
    this.#deployments = deployments;
    this.#wiring = wiring;
  }

  /** Throws if the bundle does not load. */
  tryOut(deploymentId: string, bundle: Bundle): Promise<StepOwners> {
    return this.#use(
      deploymentId,
      () => Promise.resolve({ bundle, deploymentId }),
      (worker) => Promise.resolve(worker.stepOwners),
    );
  }

  /** The one place that decides what of a bundle is loaded. Two parties may have published the very same one. */
  async use<T>(code: BundleCode, task: (worker: BundleWorker) => Promise<T>): Promise<T> {
    const [deploymentId, isForeign] = [toHex(code.infohash), this.#publishers.isForeign(code)];
    if (!isForeign) this.#publishers.assertTrusted(code);
    const load = async (): Promise<Loaded> => {
      const bundle = await this.#deployments.load(code);
      return {
        bundle: isForeign ? { ...bundle, engine: NO_BYTES, steps: NO_BYTES } : bundle,
        deploymentId,
        isForeign,
      };
    };
    return this.#use(isForeign ? `foreign ${deploymentId}` : deploymentId, load, task);
  }

  async close(): Promise<void> {
    clearInterval(this.#sweeper);
    await Promise.all([...this.#slots.keys()].map((id) => this.#stop(id)));
  }

  async #use<T>(
    id: string,
    load: () => Promise<Loaded>,
    task: (worker: BundleWorker) => Promise<T>,
  ): Promise<T> {
    if (this.#node.closing.aborted) throw new FreeholdError('SHUTTING_DOWN', 'The node is shutting down.');
    const slot = this.#slots.get(id) ?? this.#start(id, load);
    const forget = (): unknown => this.#slots.get(id) === slot && this.#slots.delete(id);
    return hold(slot, async () => {
      const worker = await slot.worker.catch((error: unknown) => {
        forget();
        // No step ran, so this is not a delivery's failure, even if the thread crashed.
        throw FreeholdError.from(error).code === 'DELIVERY_FAILED'
          ? new FreeholdError('BUNDLE_INVALID', messageOf(error))
          : error;
      });
      if (worker.isAlive) return task(worker);
      forget();
      return this.#use(id, load, task);
    });
  }

  #start(id: string, load: () => Promise<Loaded>): Slot {
    const start = async (): Promise<BundleWorker> => {
      const [{ handler, webhookPort }, loaded] = await Promise.all([this.#wiring, load()]);
      // A stream may go on flowing from a worker after its deliveries have ended.
      const counted: Handler = (...call) => hold(slot, () => handler(...call));
      return BundleWorker.start(
        { ...loaded, webhookPort },
        counted,
        this.#node.log.child({ bundle: loaded.deploymentId.slice(0, 12) }),
      );
    };
    const slot: Slot = { worker: start(), users: 0, usedAt: performance.now() };
    this.#slots.set(id, slot);
    return slot;
  }

  #sweep(): void {
    const current = this.#deployments.current && toHex(this.#deployments.current.infohash);
    for (const [id, { users, usedAt }] of this.#slots) {
      const patienceMs = this.#slots.size > MAX_IDLE_WORKERS ? SWEEP_MS : IDLE_MS;
      if (id !== current && users === 0 && performance.now() - usedAt > patienceMs) void this.#stop(id);
    }
  }

  async #stop(id: string): Promise<void> {
    const slot = this.#slots.get(id);
    this.#slots.delete(id);
    await slot?.worker.then(
      (worker) => worker.stop(),
      () => undefined,
    );
  }
}

async function hold<T>(slot: Slot, task: () => Promise<T>): Promise<T> {
  slot.users++;
  try {
    return await task();
  } finally {
    slot.users--;
    slot.usedAt = performance.now();
  }
}
