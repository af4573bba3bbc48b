import type { FastifyInstance } from 'fastify';
import { z } from 'zod';
import type { Seat } from '../../../core/coordination/seat.ts';
import { referenceHead } from '../../../core/engine/personal-reference.ts';
import { plainBytesAside } from '../../../core/engine/plain-bytes.ts';
import { CALLS } from '../../../core/engine/world/calls.ts';
import { atMost } from '../../../core/node/at-most.ts';
import { codeOf } from '../../../core/node/errors.ts';
import { jsonBody, validate } from '../../../core/node/http.ts';
import { sameBytes, toHex } from '../../../core/protocol/bytes.ts';
import { phaseOf } from '../../../core/protocol/custody/contract.ts';
import { envelopesOf } from '../../../core/protocol/entry.ts';
import type { SubjectKey } from '../../../core/protocol/subject-key.ts';
import type { OpenRun } from '../runs/open-runs.ts';
import type { ApiParts } from './run-routes.ts';

const RUNS_PER_PAGE = 1000;
const RUNS_AT_ONCE = 32;
const CATCH_UP_MS = 1000;

export interface Holder {
  name: string;
  role: string;
  key: string;
  /** Its signature for each of the subject's keys, in their order. Null until it has given them all. */
  signatures: string[] | null;
}

export interface ErasureReport {
  /** The keyed hash by which the circle knows the subject. */
  subject: string;
  keys: { id: string; erased: boolean }[];
  holders: Holder[];
}

export interface UsersPage {
  runs: string[];
  /** Those that could not be read, and so may have one. */
  unread: string[];
  cursor: string | null;
}

const named = { subject: CALLS['personal.seal'].shape.subject };

async function mentions({ view, journal }: OpenRun, text: string): Promise<boolean> {
  for (const sealed of view.end ? [] : view.events.flatMap(({ op }) => envelopesOf(op))) {
    const serialised = await journal.sealer.openOptional(sealed);
    const plain = serialised && (await plainBytesAside(serialised).catch(() => serialised));
    if (plain && Buffer.from(plain.buffer, plain.byteOffset, plain.length).includes(text)) return true;
  }
  return false;
}

/** A subject's name goes in the body, so that it reaches no access log. */
export function addSubjectRoutes(server: FastifyInstance, parts: ApiParts & Pick<Seat, 'contracts'>): void {
  const { circle, archive, standby, router, runs, personal, contracts } = parts;
  const hasValueOf = router.route({
    method: 'runs.mentions',
    schema: z.object({ runId: z.string(), text: z.string().min(1).max(128) }),
    here: ({ runId, text }) => runs.use(runId, (run) => mentions(run, text)),
    fromCopy: (run, { text }) => mentions(run, text),
  });

  function reportOn(subject: Uint8Array, keys: SubjectKey[]): ErasureReport {
    const custodians = contracts.all
      .filter((contract) => !contract.lot && phaseOf(contract, Date.now()) !== 'ended')
      .map(({ name, offer }) => ({ name, role: 'custodian', key: offer.custodian }));
    const all = [...circle.roster.members.filter(({ role }) => role !== 'indexer'), ...custodians];
    const holders = [...new Map(all.map((each) => [toHex(each.key), each])).values()].map(
      ({ name, role, key }) => {
        const given = keys.flatMap(({ destroyedBy }) =>
          destroyedBy.filter(({ signer }) => sameBytes(signer, key)),
        );
        const signatures =
          given.length === keys.length ? given.map(({ signature }) => toHex(signature)) : null;
        return { name, role, key: toHex(key), signatures };
      },
    );
    return {
      subject: toHex(subject),
      keys: keys.map(({ id, order }) => ({ id: toHex(id), erased: order !== null })),
      holders: holders.sort((a, b) => a.role.localeCompare(b.role) || a.name.localeCompare(b.name)),
    };
  }

  server.post('/v1/subjects/seal', async (request) => {
    const { subject, value } = jsonBody(z.strictObject({ ...named, value: z.json() }), request);
    const { json } = validate(CALLS['personal.seal'], { subject, json: JSON.stringify(value) });
    return { reference: await personal.seal(subject, json) };
  });

  server.post('/v1/subjects/runs', async (request): Promise<UsersPage> => {
    const { subject: name, cursor } = jsonBody(
      z.strictObject({ ...named, cursor: z.string().max(256).optional() }),
      request,
    );
    const subject = personal.subjectCalled(name);
    const isAnyLeft = (await personal.keysOf(subject)).some(({ wrap }) => wrap);
    if (!cursor) await standby.follower.catchUp(CATCH_UP_MS);
    const live = isAnyLeft ? await archive.unfinished(cursor, RUNS_PER_PAGE) : [];
    const page: UsersPage = { runs: [], unread: [], cursor: live[RUNS_PER_PAGE - 1]?.cursor ?? null };
    await atMost(RUNS_AT_ONCE, live, async ({ runId }) => {
      try {
        if (await hasValueOf({ runId, text: referenceHead(toHex(subject)) })) page.runs.push(runId);
      } catch (error) {
        if (codeOf(error) !== 'RUN_NOT_FOUND') page.unread.push(runId);
      }
    });
    return page;
  });

  server.post('/v1/subjects/erase', async (request) => {
    const subject = personal.subjectCalled(jsonBody(z.strictObject(named), request).subject);
    await personal.erase(subject);
    return reportOn(subject, await personal.keysOf(subject));
  });

  server.post('/v1/subjects/status', async (request) => {
    const subject = personal.subjectCalled(jsonBody(z.strictObject(named), request).subject);
    return reportOn(subject, await personal.keysOf(subject));
  });
}
