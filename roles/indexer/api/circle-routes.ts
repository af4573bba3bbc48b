// The overview is a sum of proved rows. All else here is what members and vendors say when they are asked.
import { z } from 'zod';
import { custodyReport } from '../../../core/coordination/custody/report.ts';
import { statusOf } from '../../../core/coordination/status.ts';
import { MAX_DECISIONS, RECENT_DECISIONS } from '../../../core/coordination/vendors/decisions.ts';
import { compareWakes } from '../../../core/coordination/wake/comparison.ts';
import { circleDidOf } from '../../../core/keys/did.ts';
import { messageOf } from '../../../core/node/errors.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { TALLY_DAYS } from '../../../core/protocol/wake-receipt.ts';
import { overviewOf, type Range, RANGES } from '../catalog/overview.ts';
import { type ApiParts, route } from './route.ts';
import * as schemas from './schemas.ts';

const ASK_DEADLINE_MS = 3000;

const none = z.strictObject({});

async function decisionsOn({ circle, vendors }: ApiParts, runId: string | null): Promise<schemas.Decisions> {
  const contacts = new Map(
    vendors.engagements
      .live('gateway')
      .flatMap((engagement) => vendors.contactsOf(engagement))
      .sort((a, b) => Number(a.peer !== null) - Number(b.peer !== null))
      .map((contact) => [contact.url, contact]),
  );
  const data: schemas.Decisions['data'] = [];
  const gateways = await Promise.all(
    [...contacts.values()].map(async ({ url, peer, problem }) => {
      if (!peer) return { url, problem };
      try {
        const told = await vendors.ask(peer, RECENT_DECISIONS, runId, {
          deadlineMs: ASK_DEADLINE_MS,
          isAlone: true,
        });
        for (const { executor, ...decision } of told)
          data.push({ ...decision, gateway: url, executor: circle.member(executor)?.name ?? executor });
        return { url, problem: null };
      } catch (error) {
        return { url, problem: messageOf(error) };
      }
    }),
  );
  return {
    gateways,
    data: data.sort((a, b) => Number(a.at < b.at) - Number(a.at > b.at)).slice(0, MAX_DECISIONS),
  };
}

export const circleStatus = route({
  path: '/api/circle',
  summary: 'The members, whether each answers now, and how many more failures the circle can take',
  query: none,
  answer: schemas.circleStatus,
  handle: ({ circle }) => statusOf(circle),
});

export const CIRCLE_ROUTES = [
  route({
    path: '/api/about',
    summary: 'This indexer, and whether it is up with its circle',
    query: none,
    answer: schemas.about,
    handle: ({ node, circle, reader, indexing }) => ({
      name: node.name,
      circle: toHex(circle.id),
      did: circleDidOf(circle.roster),
      reads: reader.reach,
      executors: circle.roster.members
        .flatMap(({ role, name }) => (role === 'executor' ? [name] : []))
        .sort(),
      hasQuorum: circle.hasQuorum,
      backlog: Math.max(0, indexing.backlog),
    }),
  }),
  route({
    path: '/api/overview',
    summary: 'Counts of all runs, and throughput, failures and latency over a range of time',
    query: z.strictObject({
      range: z.enum(Object.keys(RANGES) as Range[]).default('1h'),
      until: z.iso.datetime({ offset: true }).optional().describe('A time in the last bar; by default now'),
    }),
    answer: schemas.overview,
    handle: ({ indexing }, { query: { range, until } }) =>
      indexing.read((catalog) => overviewOf(catalog, range, until ? Date.parse(until) : Date.now())),
  }),
  circleStatus,
  route({
    path: '/api/wakes',
    summary: 'The wake services, by what the executors counted',
    query: z.strictObject({ days: z.coerce.number().int().min(1).max(TALLY_DAYS).default(30) }),
    answer: schemas.wakes,
    handle: ({ circle, vendors }, { query }) => compareWakes(circle, vendors, query.days),
  }),
  route({
    path: '/api/custody',
    summary: 'The contracts with custodians, and what their witnesses say of the audits',
    query: none,
    answer: schemas.custody,
    handle: async (parts) => ({ contracts: await custodyReport(parts) }),
  }),
  route({
    path: '/api/decisions',
    summary: "The gateways' latest decisions on this circle's requests, from their own audit logs",
    query: z.strictObject({
      run: z
        .string()
        .regex(/^\w{1,64}$/, 'Give the id of a run')
        .optional(),
    }),
    answer: schemas.decisions,
    handle: (parts, { query }) => decisionsOn(parts, query.run ?? null),
  }),
];
