import type { FastifyReply } from 'fastify';
import type { z } from 'zod';
import type { GuestSeat } from '../../../core/coordination/guest.ts';
import type { KeyReader } from '../../../core/keys/key-reader.ts';
import type { Node } from '../../../core/node/node.ts';
import type { FencedWrites } from '../follow/fenced.ts';
import type { WitnessFeed } from '../follow/witness-feed.ts';
import type { Indexing } from '../indexing.ts';
import type { Library } from '../library.ts';

export interface ApiParts extends GuestSeat {
  node: Node;
  reader: KeyReader;
  indexing: Indexing;
  library: Library;
  fenced: FencedWrites;
  witnesses: WitnessFeed;
}

/** One GET, from which both its handler and its description are made. */
export interface Route<Query extends z.ZodObject = z.ZodObject, Answer = unknown> {
  /** `{runId}` stands for the id of a run. */
  path: string;
  summary: string;
  query: Query;
  /** The schema of its JSON, or else its media type. */
  answer: z.ZodType<Answer> | `${string}/${string}`;
  handle(
    parts: ApiParts,
    request: { runId: string; query: z.infer<Query>; reply: FastifyReply },
  ): Promise<NoInfer<Answer>> | NoInfer<Answer>;
}

export const route = <Query extends z.ZodObject, Answer>(declared: Route<Query, Answer>): Route => declared;
