// What may be asked of an index. An executor passes these to an indexer, and answers them itself while there is none.
import {
  ANALYTICS_EVENTS_GET_MANY_LIMIT,
  ANALYTICS_PAGE_LIMIT,
  ANALYTICS_RUN_SCOPED_PAGE_LIMIT,
  AnalyticsAttributeKeySchema,
  AnalyticsEventSchema,
  AnalyticsHookSchema,
  AnalyticsStepSchema,
  AnalyticsWaitSchema,
} from '@workflow/world';
import { z } from 'zod';
import { listedRun, runFilter } from './run-filter.ts';

const id = z.string().min(1).max(128);

const paging = (maxItems: number): z.ZodType<Paging | undefined> =>
  z
    .object({
      limit: z.int().min(1).max(maxItems).optional(),
      cursor: z.string().max(2048).nullish(),
      sortOrder: z.enum(['asc', 'desc']).optional(),
    })
    .optional();

export interface Paging {
  limit?: number | undefined;
  cursor?: string | null | undefined;
  sortOrder?: 'asc' | 'desc' | undefined;
}

export const runQuestion = z.object({
  about: z.enum(['steps', 'events', 'hooks', 'waits']),
  runId: id,
  ids: z.array(id).max(ANALYTICS_EVENTS_GET_MANY_LIMIT).optional(),
  /** Fields that the items must have. */
  where: z
    .object({ status: id.optional(), eventType: id.optional(), correlationId: id.optional() })
    .optional(),
  pagination: paging(ANALYTICS_RUN_SCOPED_PAGE_LIMIT),
});
export type RunQuestion = z.infer<typeof runQuestion>;

export const question = z.discriminatedUnion('about', [
  z.object({ about: z.literal('run'), runId: id }),
  z.object({ about: z.literal('runs'), filter: runFilter }),
  z.object({ about: z.literal('attributes'), filter: runFilter, pagination: paging(ANALYTICS_PAGE_LIMIT) }),
  runQuestion,
]);
export type Question = z.infer<typeof question>;

const pageOf = <T extends z.ZodType>(item: T): z.ZodObject<{ data: z.ZodArray<T>; cursor: typeof cursor }> =>
  z.object({ data: z.array(item), cursor });
const cursor = z.string().nullable();

export const ANSWERS = {
  run: listedRun,
  runs: pageOf(listedRun),
  attributes: pageOf(AnalyticsAttributeKeySchema),
  steps: pageOf(AnalyticsStepSchema),
  events: pageOf(AnalyticsEventSchema),
  hooks: pageOf(AnalyticsHookSchema),
  waits: pageOf(AnalyticsWaitSchema),
};
export type AnswerTo<About extends Question['about']> = z.infer<(typeof ANSWERS)[About]>;
export type Answer = AnswerTo<Question['about']>;
