// `freehold/mirror`: another World stays in charge, and each of its runs is written to a journal too (§10.4).
import { WorkflowWorldError } from '@workflow/errors';
import { globalSingleton } from '@workflow/utils';
import type {
  AnyEventRequest,
  CreateEventParams,
  CreateEventRequest,
  EventResult,
  World,
} from '@workflow/world';
import { DEFAULT_APP_DEPLOYMENT } from '../../core/engine/world/calls.ts';
import { adopted } from '../../core/engine/world/mirror-calls.ts';
import { deploymentNamed, executorNamed, type ExecutorOptions } from '../world/settings.ts';
import { Copier } from './copier.ts';
import { loadOtherWorld } from './source.ts';

export interface MirrorOptions extends ExecutorOptions {
  /** Tells this app's runs from those of others that share the circle. Default: FREEHOLD_DEPLOYMENT, or `app`. */
  deployment?: string;
}

/** Wraps a World. It contacts no executor before its first use, and no failure of the mirror reaches its caller. */
export function mirror(world: World, options: MirrorOptions = {}): World {
  const copier = new Copier(
    world,
    executorNamed(options),
    deploymentNamed(options.deployment) ?? DEFAULT_APP_DEPLOYMENT,
  );

  /** Also after an error, since the write may have happened all the same. */
  async function writing<T>(runId: string, write: () => Promise<T>): Promise<T> {
    if (await copier.isAdopted(runId))
      throw new WorkflowWorldError(adopted(runId).message, { status: 409, code: 'RUN_ADOPTED' });
    return write().finally(() => copier.note(runId));
  }

  const create = (async (runId: string | null, event: AnyEventRequest, params?: CreateEventParams) => {
    const write = (): Promise<EventResult> =>
      world.events.create(runId as string, event as CreateEventRequest, params);
    if (runId && event.eventType === 'run_created') copier.noteCreation(runId);
    const result = await (runId ? writing(runId, write) : write());
    // A run may get its id from the World, and a hook that takes a token by force writes to the run that had it.
    for (const other of [result.run?.runId, result.hook?.claimedFrom?.runId]) if (other) copier.note(other);
    return result;
  }) as World['events']['create'];

  function streaming<T>(runId: string, write: Promise<T>): Promise<T> {
    copier.noteWrite(runId, write);
    return write;
  }

  const { runs, events, streams } = world;
  // The SDK takes the presence of each of these for a capability.
  const cancelMany = runs.cancelMany?.bind(runs);
  const createBatch = events.createBatch?.bind(events);
  const writeMulti = streams.writeMulti?.bind(streams);
  const createWriteSession = streams.createWriteSession?.bind(streams);
  return overlay(world, {
    async start() {
      await world.start?.();
      copier.start();
    },
    async close() {
      await copier.close();
      await world.close?.();
    },
    createQueueHandler: (prefix, handler) =>
      world.createQueueHandler(prefix, async (message, meta) => {
        const { runId } = (message ?? {}) as { runId?: unknown };
        return typeof runId === 'string' && (await copier.isAdopted(runId))
          ? undefined
          : handler(message, meta);
      }),
    runs: overlay(runs, {
      cancelMany:
        cancelMany &&
        ((request) =>
          cancelMany(request).finally(() => request.runIds.forEach((runId) => copier.note(runId)))),
    }),
    events: overlay(events, {
      create,
      createBatch: createBatch && ((runId, ...rest) => writing(runId, () => createBatch(runId, ...rest))),
    }),
    streams: overlay(streams, {
      write: (runId, ...rest) => streaming(runId, streams.write(runId, ...rest)),
      close: (runId, ...rest) => streaming(runId, streams.close(runId, ...rest)),
      writeMulti: writeMulti && ((runId, ...rest) => streaming(runId, writeMulti(runId, ...rest))),
      createWriteSession:
        createWriteSession &&
        ((runId, ...rest) => {
          const session = createWriteSession(runId, ...rest);
          return overlay(session, {
            write: (...chunks) => streaming(runId, session.write(...chunks)),
            close: () => streaming(runId, session.close()),
          });
        }),
    }),
  });
}

/** What the SDK loads for `WORKFLOW_TARGET_WORLD=freehold/mirror`. It wraps the World that FREEHOLD_MIRROR_WORLD names. */
export async function createWorld(): Promise<World> {
  // The SDK asks once for its queue's handler and once for everything else, and one mirror serves both.
  const shared = globalSingleton<{ world?: Promise<World> | undefined }>('freehold//mirror', 1, () => ({}));
  const forget = (): undefined => (shared.world = undefined);
  const made = await (shared.world ??= loadOtherWorld(undefined).then((world) => mirror(world))).catch(
    (error: unknown) => {
      forget();
      throw error;
    },
  );
  return overlay(made, {
    async close() {
      forget();
      await made.close?.();
    },
  });
}

/** Keeps whatever else `base` has, also if it is an instance of a class with private fields. */
function overlay<T extends object>(base: T, own: Partial<T>): T {
  const fields: Record<string, unknown> = {};
  for (
    let level: object | null = base;
    level && level !== Object.prototype;
    level = Reflect.getPrototypeOf(level)
  ) {
    for (const name of Object.getOwnPropertyNames(level)) {
      const value: unknown = Reflect.get(base, name);
      if (name !== 'constructor') fields[name] = typeof value === 'function' ? value.bind(base) : value;
    }
  }
  return { ...fields, ...own } as T;
}
