// Reading the World that is mirrored.
import { WorkflowRunNotFoundError } from '@workflow/errors';
import {
  type Event,
  getEventDataRefFields,
  type PaginatedResponse,
  type WorkflowRun,
  type WorkflowRunStatus,
  type World,
} from '@workflow/world';
import { dataOf, loadWorld, type Unsealer, unsealerFor } from '../../core/engine/world/other-worlds.ts';
import { FreeholdError, messageOf } from '../../core/node/errors.ts';
import { setting } from '../world/settings.ts';

/** The largest page that every World grants. */
const PAGE_ITEMS = 100;

export async function everyItem<T>(
  pageAt: (cursor: string | undefined) => Promise<PaginatedResponse<T>>,
): Promise<T[]> {
  const items: T[] = [];
  for await (const { data } of pagesOf(pageAt)) items.push(...data);
  return items;
}

export async function* pagesOf<T>(
  pageAt: (cursor: string | undefined) => Promise<PaginatedResponse<T>>,
  from?: string,
): AsyncGenerator<PaginatedResponse<T>> {
  for (let cursor = from; ;) {
    const page = await pageAt(cursor);
    yield page;
    if (!page.hasMore || !page.cursor) return;
    ({ cursor } = page);
  }
}

/** So that a fault of the other World is not taken for one of Freehold's. */
export async function inWorld<T>(task: () => Promise<T>): Promise<T> {
  try {
    return await task();
  } catch (cause) {
    throw new FreeholdError('WORLD_FAILED', `The other World failed: ${messageOf(cause)}`, { cause });
  }
}

/** The ids of a World's runs, newest first, a page at a time. */
export async function* runsIn(
  world: World,
  { status, sinceMs = 0 }: { status?: WorkflowRunStatus; sinceMs?: number },
): AsyncGenerator<string[]> {
  const pageAt = (cursor?: string): Promise<PaginatedResponse<Pick<WorkflowRun, 'runId' | 'createdAt'>>> =>
    inWorld(() =>
      world.runs.list({
        status,
        resolveData: 'none',
        pagination: { cursor, limit: PAGE_ITEMS, sortOrder: 'desc' },
      }),
    );
  for await (const { data } of pagesOf(pageAt)) {
    const recent = data.filter(({ createdAt }) => createdAt.getTime() >= sinceMs);
    yield recent.map(({ runId }) => runId);
    if (recent.length < data.length) return;
  }
}

/** One run of that World, with its payloads as the SDK would read them anywhere. */
export class SourceRun {
  readonly runId: string;
  readonly #world: World;
  readonly #unsealer: Unsealer;

  private constructor(world: World, runId: string, unsealer: Unsealer) {
    this.#world = world;
    this.runId = runId;
    this.#unsealer = unsealer;
  }

  /** Undefined if the World has no such run. */
  static open(world: World, runId: string): Promise<SourceRun | undefined> {
    return inWorld(async () => {
      try {
        const run = (await world.runs.get(runId, { resolveData: 'none' })) as WorkflowRun;
        return new SourceRun(world, runId, await unsealerFor(world, run));
      } catch (error) {
        if (WorkflowRunNotFoundError.is(error)) return undefined;
        throw error;
      }
    });
  }

  readonly eventsAt = (cursor: string | undefined): Promise<PaginatedResponse<Event>> =>
    inWorld(async () => {
      const pagination = { cursor, limit: PAGE_ITEMS, sortOrder: 'asc' } as const;
      const page = await this.#world.events.list({ runId: this.runId, resolveData: 'all', pagination });
      return { ...page, data: await Promise.all(page.data.map((event) => this.#complete(event))) };
    });

  streamNames(): Promise<string[]> {
    return inWorld(() => this.#world.streams.list(this.runId));
  }

  async extentOf(name: string): Promise<Extent> {
    const { tailIndex, done } = await inWorld(() => this.#world.streams.getInfo(this.runId, name));
    return { length: tailIndex + 1, closed: done };
  }

  chunksAt(
    name: string,
    cursor: string | undefined,
  ): Promise<PaginatedResponse<{ index: number; data: Uint8Array }>> {
    return inWorld(async () => {
      const page = await this.#world.streams.getChunks(this.runId, name, { cursor, limit: PAGE_ITEMS });
      const plain = page.data.map(async ({ index, data }) => ({
        index,
        data: await this.#unsealer.chunk(data),
      }));
      return { ...page, data: await Promise.all(plain) };
    });
  }

  async #complete(event: Event): Promise<Event> {
    const eventData = { ...dataOf(event) };
    const fields: string[] = [...getEventDataRefFields(event.eventType)];
    // Worlds keep the code of a dynamic workflow with its run, and not in its log.
    if (event.eventType === 'run_created') {
      const { dynamicWorkflowCode } = await this.#world.runs.get(this.runId, { resolveData: 'all' });
      Object.assign(eventData, { dynamicWorkflowCode, dynamicWorkflowCodeRef: undefined });
      fields.push('dynamicWorkflowCode');
    }
    // Where there are no bytes, the World has purged them.
    for (const field of fields) {
      const value = eventData[field];
      eventData[field] = value instanceof Uint8Array ? await this.#unsealer.payload(value) : undefined;
    }
    return { ...event, eventData } as Event;
  }
}

export interface Extent {
  length: number;
  closed: boolean;
}

/** By a name that WORKFLOW_TARGET_WORLD would take. The default is FREEHOLD_MIRROR_WORLD, or `local`. */
export async function loadOtherWorld(given: string | undefined): Promise<World> {
  const name = setting(given, 'FREEHOLD_MIRROR_WORLD') ?? 'local';
  if (name.startsWith('freehold/'))
    throw new FreeholdError(
      'CONFIG_INVALID',
      `FREEHOLD_MIRROR_WORLD names the World that is mirrored, which cannot be ${name}.`,
    );
  return loadWorld(name).catch((cause: unknown) => {
    throw new FreeholdError(
      'CONFIG_INVALID',
      `The World ${JSON.stringify(name)} cannot be loaded from ${process.cwd()}: ${messageOf(cause)}`,
      { cause },
    );
  });
}
