import { PassThrough } from 'node:stream';
import { z } from 'zod';
import { FreeholdError } from '../../../core/node/errors.ts';
import { route } from './route.ts';

const MAX_LISTENERS = 256;
const HEARTBEAT_MS = 15_000;
const MAX_UNSENT_BYTES = 1024 * 1024;

/** It says only which runs to ask about again, so a listener that loses some has only to ask about all. */
export const liveUpdates = route({
  path: '/api/events',
  summary: 'Server-sent events. Each is {"runs": [ids]}, sent once those runs have changed in the index',
  query: z.strictObject({}),
  answer: 'text/event-stream',
  handle({ indexing }, { reply }) {
    if (indexing.listenerCount('folded') >= MAX_LISTENERS)
      throw new FreeholdError(
        'RATE_LIMITED',
        `An indexer sends updates to at most ${MAX_LISTENERS} listeners.`,
      );
    const events = new PassThrough();
    const send = (text: string): void => {
      if (events.writableLength > MAX_UNSENT_BYTES) reply.raw.destroy();
      else events.write(`${text}\n\n`);
    };
    const tell = (runs: string[]): void => send(`data: ${JSON.stringify({ runs })}`);
    const heartbeat = setInterval(() => send(':'), HEARTBEAT_MS).unref();
    const stop = (): void => {
      clearInterval(heartbeat);
      indexing.off('folded', tell);
    };
    indexing.on('folded', tell);
    events.once('close', stop);
    // The caller may have hung up while it waited for its turn.
    if (reply.raw.destroyed) events.destroy();
    else reply.raw.once('close', () => events.destroy());
    tell([]);
    return events;
  },
});
