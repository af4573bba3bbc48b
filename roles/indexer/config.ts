import { z } from 'zod';
import type { CircleSettings } from '../../core/coordination/config.ts';
import { parseOrigin } from '../../core/node/network.ts';

const MAX_ORIGINS = 16;

const origin = z.string().transform((text, context): string => {
  const parsed = parseOrigin(text.trim());
  if (!parsed) context.addIssue('Write it as https://HOST or http://HOST:PORT, with no path');
  return parsed ?? z.NEVER;
});

/** Apart from index.ts, so that reading a config loads no indexer. */
export const indexerSettings = z.strictObject({
  host: z.string().min(1).default('127.0.0.1'),
  port: z.int().min(0).max(65_535).default(0),
  /** The names under which browsers reach it, besides `localhost` and IP addresses. */
  origins: z.array(origin).max(MAX_ORIGINS).default([]),
});

export type IndexerConfig = CircleSettings & { indexer: z.infer<typeof indexerSettings> };
