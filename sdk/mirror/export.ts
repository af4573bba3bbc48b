// The way back: a journal's events are put to another World, as the SDK would have put them.
import { setTimeout as delay } from 'node:timers/promises';
import { EntityConflictError, HookNotFoundError } from '@workflow/errors';
import type { CreateEventRequest, Event, WorkflowRun, World } from '@workflow/world';
import { MAX_PAGE_ITEMS } from '../../core/engine/world/calls.ts';
import { dataOf } from '../../core/engine/world/other-worlds.ts';
import { codeOf, FreeholdError } from '../../core/node/errors.ts';
import { toUtf8 } from '../../core/protocol/bytes.ts';
import { align, diverged } from './alignment.ts';
import type { Sides } from './run-copy.ts';
import { everyItem, inWorld, SourceRun } from './source.ts';

/** A run that is busy for longer than these tries take is left where it is. */
const TRIES = 20;
const RETRY_MS = 250;

/** Returns how many events the World lacked. It can be repeated, and goes on where it stopped. */
export async function exportRun(sides: Sides, runId: string): Promise<number> {
  const { world, link } = sides;
  const missing = await giveUp(sides, runId);
  const run = await link.call('runs.get', { runId });
  try {
    // An end may have the World refuse what follows, so the streams go just after the creation.
    const [first, ...rest] = missing;
    if (first) await put(world, run, first);
    await putStreams(sides, runId);
    for (const event of rest) await put(world, run, event);
    const source = await SourceRun.open(world, runId);
    const [theirs, ours] = [source ? await everyItem(source.eventsAt) : [], await link.eventsOf(runId)];
    const { shared, conflict } = align(theirs, ours, (await link.standingOf(runId))?.skipped ?? 0);
    if (conflict) throw diverged(runId, conflict);
    if (shared < ours.length)
      throw new FreeholdError('WORLD_FAILED', 'The other World did not keep all that it took.');
    return missing.length;
  } catch (thrown) {
    const { code, message } = FreeholdError.from(thrown);
    const advice =
      'It has only a part of the run, and would repeat the rest. Before it starts, export the run again, or delete it there and adopt it.';
    throw new FreeholdError(code, `${message} ${advice}`);
  }
}

/** The circle stops first, so that no moment has two Worlds in charge. Returns the events that the other lacks. */
async function giveUp({ world, link, app }: Sides, runId: string): Promise<Event[]> {
  for (let tries = 1; ; tries++) {
    const standing = await link.call('mirror.standing', { runId });
    const ours = await link.eventsOf(runId);
    const source = await SourceRun.open(world, runId);
    const theirs = source ? await everyItem(source.eventsAt) : [];
    const { shared, beyond, conflict } = align(theirs, ours, standing.skipped);
    if (conflict) throw diverged(runId, conflict);
    if (beyond > 0 && standing.app !== null) return [];
    if (beyond > 0)
      throw diverged(runId, {
        slot: theirs.length - beyond + 1,
        reason: 'The World went on after its adoption.',
      });
    const missing = ours.slice(shared);
    await assertPortable(world, runId, missing);
    try {
      await link.call('mirror.cede', {
        runId,
        app,
        events: ours.length,
        slot: theirs.length + missing.length,
      });
      return missing;
    } catch (error) {
      if (codeOf(error) !== 'CONFLICT' || tries === TRIES) throw error;
      await delay(RETRY_MS);
    }
  }
}

/** A World decides for itself who holds a token, so it cannot be told of a contest, and must not see one. */
async function assertPortable(world: World, runId: string, events: Event[]): Promise<void> {
  const refuse = (why: string): FreeholdError => new FreeholdError('RUN_IMMOVABLE', `${runId} ${why}`);
  for (const event of events) {
    if (event.eventType === 'hook_conflict' || dataOf(event).forceClaimedBy)
      throw refuse('has lost a token to another run, which no World can be told.');
    if (event.eventType !== 'hook_created') continue;
    const holder = await inWorld(() =>
      world.hooks.getByToken(event.eventData.token).catch((error: unknown) => {
        if (!HookNotFoundError.is(error)) throw error;
      }),
    );
    if (holder && holder.runId !== runId)
      throw refuse(`has had a token that ${holder.runId} holds in that World.`);
  }
}

function put(world: World, run: WorkflowRun, event: Event): Promise<unknown> {
  const { runId, specVersion } = run;
  const create = (request: object): Promise<unknown> =>
    world.events.create(runId, { specVersion, ...request } as CreateEventRequest, {
      resolveData: 'none',
      skipPreload: true,
      resumeId: event.resumeId,
    });
  const { eventType, correlationId } = event;
  // The owner of a step is a message that this World never had, and whose lease it would wait out.
  const eventData: Record<string, unknown> = {
    ...dataOf(event),
    ownerMessageId: undefined,
    forceClaimedFrom: undefined,
  };
  if (eventType !== 'run_created')
    return inWorld(() => create({ eventType, correlationId, eventData: withPayloads(event, eventData) }));
  const creation = {
    ...withPayloads(event, eventData),
    dynamicWorkflowCode: run.dynamicWorkflowCode,
    allowReservedAttributes: true,
  };
  // A World may refuse to create a run whose id is old. It takes one whose start brings its input.
  return inWorld(() =>
    create({ eventType, eventData: creation }).catch((error: unknown) => {
      if (EntityConflictError.is(error)) throw error;
      return create({ eventType: 'run_started', eventData: creation });
    }),
  );
}

/** What a checkpoint has dropped, no replay reads. A World only wants the field to be there. */
function withPayloads({ eventType }: Event, eventData: Record<string, unknown>): Record<string, unknown> {
  const dropped = { step_created: 'input', step_retrying: 'error' }[eventType as string];
  return dropped && eventData[dropped] === undefined
    ? { ...eventData, [dropped]: SERIALISED_NULL }
    : eventData;
}

const SERIALISED_NULL = toUtf8('devl[null]');

async function putStreams({ world, link }: Sides, runId: string): Promise<void> {
  for (const name of await link.call('streams.list', { runId })) {
    const { tailIndex, done } = await inWorld(() => world.streams.getInfo(runId, name));
    for (let index = tailIndex + 1; !done;) {
      const { chunks, length, closed } = await link.call('streams.read', {
        runId,
        name,
        index,
        limit: MAX_PAGE_ITEMS,
        waitMs: 0,
      });
      for (const chunk of chunks) await inWorld(() => world.streams.write(runId, name, chunk));
      if ((index += chunks.length) < length) continue;
      if (closed) await inWorld(() => world.streams.close(runId, name));
      break;
    }
  }
}
