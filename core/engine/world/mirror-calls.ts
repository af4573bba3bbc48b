// The calls between a mirror and its executor. They travel as a World's do.
import { EventSchema } from '@workflow/world';
import type { Event } from '@workflow/world';
import { z } from 'zod';
import { FreeholdError } from '../../node/errors.ts';
import { deploymentId, MAX_CHUNKS_PER_WRITE, MAX_PAGE_ITEMS } from './calls.ts';

const runId = z.string().min(1).max(128);
const app = deploymentId;
const event: z.ZodType<Event, Event> = EventSchema as never;

export const MIRROR_CALLS = {
  /** The caller mirrors this app's World for as long as it stays connected. */
  'mirror.attach': z.object({ app }),
  /** Every run that had been created by then has been looked at. */
  'mirror.swept': z.object({ app, atMs: z.int().min(0) }),
  'mirror.attached': z.object({ app }),
  'mirror.unfinished': z.object({ cursor: z.string().max(256).optional() }),
  'mirror.standing': z.object({ runId }),
  /** Events that the journal has are passed over, and so are those after a gap. */
  'mirror.append': z.object({ runId, app, events: z.array(event).min(1).max(MAX_PAGE_ITEMS) }),
  /** Likewise for the chunks of a stream, the first of which has `index`. */
  'mirror.write': z.object({
    runId,
    name: z.string().min(1).max(1024),
    index: z.int().min(0),
    chunks: z.array(z.instanceof(Uint8Array)).max(MAX_CHUNKS_PER_WRITE),
    closes: z.boolean(),
  }),
  'mirror.adopt': z.object({ runId, inApp: z.boolean(), evenAtWork: z.boolean() }),
  /** Refused unless the run still has just so many `events`. */
  'mirror.cede': z.object({ runId, app, events: z.int().min(1), slot: z.int().min(1) }),
};
export type MirrorMethod = keyof typeof MIRROR_CALLS;
export type MirrorParams<M extends MirrorMethod> = z.infer<(typeof MIRROR_CALLS)[M]>;

export interface MirrorStanding {
  /** The app whose World advances the run, or null if the circle does. */
  app: string | null;
  /** The last slot of that World's log that is accounted for, and how many events were left out. */
  slot: number;
  skipped: number;
  hasEnded: boolean;
  /** Whether it has been exported, and that World has not acted on it since. */
  awaitsWake: boolean;
}

export interface MirrorAdoption {
  /** The infohash of the bundle on which it goes on, or the name of the app. */
  deployment: string;
  /** False if that app is not attached, so that nothing could replay the run first. */
  wasReplayed: boolean;
}

export interface MirrorResults {
  'mirror.attach': { sweptAtMs: number };
  'mirror.swept': void;
  /** The executors at which a mirror of the app is attached. */
  'mirror.attached': string[];
  'mirror.unfinished': { runIds: string[]; cursor: string | null };
  'mirror.standing': MirrorStanding;
  'mirror.append': MirrorStanding;
  'mirror.write': { length: number; closed: boolean };
  'mirror.adopt': MirrorAdoption;
  'mirror.cede': MirrorStanding;
}

export type MirrorCall = <M extends MirrorMethod>(
  method: M,
  params: MirrorParams<M>,
) => Promise<MirrorResults[M]>;

export const adopted = (runId: string): FreeholdError =>
  new FreeholdError(
    'RUN_ADOPTED',
    `${runId} is advanced by Freehold now. Use freehold/world for it, or run \`freehold mirror export\`.`,
  );
