// The answers of the API. The page imports their types, and /api/openapi.json is made from them.
import { z } from 'zod';
import { runRow } from '../fold/row.ts';

const count = z.int().min(0);
const pageOf = <T extends z.ZodType>(
  item: T,
): z.ZodObject<{ data: z.ZodArray<T>; cursor: z.ZodNullable<z.ZodString> }> =>
  z.object({
    data: z.array(item),
    cursor: z.string().nullable().describe('Pass it as `cursor` for the next page'),
  });

export const runPage = pageOf(runRow);

export const runDetail = runRow.extend({
  epochs: z.array(
    z.object({
      epoch: count,
      executor: z.string(),
      executorKey: z.string(),
      basis: z.string().nullable().describe('Why the epoch before it was closed'),
      signers: z.array(z.string()).describe('Who signed that closure'),
    }),
  ),
  streams: z.array(z.object({ name: z.string(), closed: z.boolean() })),
  pruned: count.describe('How many of its first entries this indexer has only as a checkpoint keeps them'),
  durability: z
    .object({
      witnesses: count,
      needed: count.describe('How many witnesses make a certificate'),
      certified: count.describe('How many entries no takeover can drop'),
    })
    .describe('As the witnesses report it. No proof covers this'),
});
export type RunDetail = z.infer<typeof runDetail>;

const entry = z.object({
  position: count,
  epoch: count,
  atMs: count,
  op: z
    .looseObject({ type: z.string() })
    .describe('The fields of the entry, with bytes in hex and each payload as {sealedBytes}'),
});
export const entryPage = pageOf(entry);

const payload = z.object({
  state: z.enum(['open', 'sealed', 'erased', 'large', 'unreadable']),
  value: z.unknown().optional(),
});
export const payloads = z.object({ position: count, fields: z.record(z.string(), payload) });
export const chunkPage = z.object({
  data: z.array(payload),
  start: count,
  length: count,
  closed: z.boolean(),
});

export const fencedBranches = z.object({
  data: z.array(
    z.object({ epoch: count, head: z.string(), start: count, blocks: count, entries: z.array(entry) }),
  ),
});

export const encodedProof = z.object({ format: z.literal(1), proof: z.base64() });

const standings = z.object({
  pending: count,
  running: count,
  completed: count,
  failed: count,
  cancelled: count,
  damaged: count,
});
const flow = z.object({
  started: count,
  completed: count,
  failed: count,
  cancelled: count,
  latencyMs: z.object({ p50: count, p90: count, p99: count }).nullable(),
});
export const overview = z.object({
  runs: standings,
  workflows: z.array(standings.extend({ workflow: z.string() })),
  total: flow,
  barMs: count,
  bars: z.array(flow.extend({ fromMs: count })),
});

export const about = z.object({
  name: z.string(),
  circle: z.string(),
  did: z.string(),
  reads: z.enum(['payloads', 'structure']),
  executors: z.array(z.string()),
  hasQuorum: z.boolean().describe('Whether it reaches enough witnesses to learn what is durable'),
  backlog: count.describe('Changes to runs that it holds, and has yet to index'),
});
export type About = z.infer<typeof about>;

export const circleStatus = z.object({
  circle: z.string(),
  did: z.string(),
  self: z.string(),
  members: z.array(
    z.object({
      name: z.string(),
      role: z.string(),
      party: z.string(),
      key: z.string(),
      reachable: z.boolean(),
      ready: z.boolean(),
      change: z.enum(['joining', 'leaving', 'rekeying']).optional(),
    }),
  ),
  quorum: z.object({ witnesses: count, needed: count, ready: count, met: z.boolean() }),
  tolerates: z.object({ witnesses: count, executors: count }),
});

export const wakes = z.object({
  since: z.string(),
  services: z.array(
    z.object({
      name: z.string(),
      url: z.string(),
      state: z.string(),
      problem: z.string().nullable(),
      expiresAt: z.string().nullable(),
      delivered: count,
      firsts: count,
      woke: count,
      missed: count,
      latenessMs: z.record(z.enum(['p50', 'p90', 'p99', 'max']), count.nullable()),
    }),
  ),
  uncounted: z.array(z.string()).describe('The executors that did not answer'),
});

export const custody = z.object({
  contracts: z.array(
    z
      .object({
        id: z.string(),
        name: z.string(),
        url: z.string(),
        subject: z.string(),
        state: z.string(),
        endsAt: z.string(),
        receipts: count,
        breaches: z.array(z.object({ period: count, from: z.string(), verdict: z.string() })),
        coveredBytes: count.nullable(),
        heldBytes: count.nullable(),
        lastAudit: z
          .object({ verdict: z.string(), at: z.string(), ranges: count, chance: z.number() })
          .nullable(),
        problem: z.string().nullable(),
      })
      .describe('With the further fields that `freehold custody list --json` prints'),
  ),
});

export const decisions = z.object({
  gateways: z.array(z.object({ url: z.string(), problem: z.string().nullable() })),
  data: z.array(
    z.object({
      gateway: z.string(),
      at: z.string(),
      decision: z.string(),
      reason: z.string(),
      upstream: z.string(),
      method: z.string(),
      path: z.string(),
      runId: z.string(),
      epoch: count.nullable(),
      executor: z.string(),
    }),
  ),
});
export type Decisions = z.infer<typeof decisions>;
