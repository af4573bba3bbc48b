import { workflowDisplayName } from '@workflow/utils/parse-name';
import type { WorkflowRun } from '@workflow/world';
import type { Circle } from '../../../core/coordination/circle.ts';
import { answerAboutRun, attributeKeys } from '../../../core/engine/inquiry/answers.ts';
import {
  type Answer,
  ANSWERS,
  type AnswerTo,
  type Question,
  runQuestion,
  type RunQuestion,
} from '../../../core/engine/inquiry/questions.ts';
import {
  isListed,
  type ListedRun,
  needsIndex,
  type RunFilter,
  type RunPage,
} from '../../../core/engine/inquiry/run-filter.ts';
import { showAsJson } from '../../../core/engine/json-values.ts';
import { decodeVersionedCbor, encodeVersionedCbor } from '../../../core/node/cbor.ts';
import { codeOf, FreeholdError } from '../../../core/node/errors.ts';
import type { PeerId } from '../../../core/node/peers.ts';
import type { Routed, Router } from '../circle/router.ts';
import type { Listings } from './listings.ts';
import type { Queries } from './queries.ts';
import type { RunCalls } from './run-calls.ts';

const CONSULT_DEADLINE_MS = 15_000;
/** Faults of the question, for which nobody else need be asked. */
const REFUSALS = new Set(['REQUEST_INVALID', 'LIMIT_EXCEEDED']);

export interface InquiryParts {
  circle: Circle;
  router: Router;
  queries: Queries;
  listings: Listings;
  calls: RunCalls;
}

function listingOf(run: WorkflowRun): ListedRun {
  const { name } = (showAsJson(run.error) ?? {}) as { name?: unknown };
  return {
    runId: run.runId,
    workflow: workflowDisplayName(run.workflowName),
    workflowId: run.workflowName,
    deploymentId: run.deploymentId,
    specVersion: run.specVersion ?? 0,
    status: run.status,
    createdAt: run.createdAt.toISOString(),
    startedAt: run.startedAt?.toISOString() ?? null,
    updatedAt: run.updatedAt.toISOString(),
    completedAt: run.completedAt?.toISOString() ?? null,
    attributes: run.attributes,
    errorCode: run.errorCode ?? null,
    errorName: typeof name === 'string' ? name : null,
  };
}

/** Puts questions about runs to an indexer. While none answers, this executor reads the journals for what it can. */
export class Inquiries {
  /** Set once an indexer runs in this process. */
  hasGuest = false;
  readonly #parts: InquiryParts;
  readonly #aboutRun: Routed<RunQuestion, Answer>;

  constructor(parts: InquiryParts) {
    this.#parts = parts;
    this.#aboutRun = parts.router.route({
      method: 'runs.analyse',
      schema: runQuestion,
      here: (asked) => parts.queries.read(asked.runId, 'none', (_, { view }) => answerAboutRun(asked, view)),
      fromCopy: ({ view }, asked) => Promise.resolve(answerAboutRun(asked, view)),
    });
  }

  async answer<Q extends Question>(asked: Q): Promise<AnswerTo<Q['about']>> {
    const { circle } = this.#parts;
    const indexers = [...(this.hasGuest ? [circle.self] : []), ...circle.membersIn('indexer')];
    for (const indexer of indexers.filter((peer) => circle.isConnected(peer))) {
      const answer = await this.#consult(indexer, asked).catch((error: unknown) => {
        if (REFUSALS.has(codeOf(error) ?? '')) throw error;
        circle.note('Consulting an indexer', error);
      });
      if (answer) return answer as AnswerTo<Q['about']>;
    }
    return (await this.#answerAlone(asked)) as AnswerTo<Q['about']>;
  }

  /** Reads one run after another. Their ids are its cursors. */
  async scan(filter: RunFilter): Promise<RunPage> {
    if (needsIndex(filter))
      throw new FreeholdError(
        'NO_INDEXER',
        'This filter needs an indexer, and none answers. Start one, or add one with `freehold invite indexer`.',
      );
    const { limit, order, error } = filter;
    const cursor = filter.cursor?.replace(/^\d+\./, '');
    const { data, cursor: next } = await this.#parts.listings.runs({
      isWanted: (run) => isListed(listingOf(run), filter),
      pagination: { limit, cursor, sortOrder: order === 'oldest' ? 'asc' : 'desc' },
      resolveData: 'none',
      readsErrors: error !== undefined,
    });
    return { data: data.map(listingOf), cursor: next };
  }

  async #consult(indexer: PeerId, asked: Question): Promise<Answer> {
    const options = { deadlineMs: CONSULT_DEADLINE_MS, isAlone: true };
    const answer = await this.#parts.circle.ask(indexer, 'consult', encodeVersionedCbor(asked), options);
    const parsed = ANSWERS[asked.about].safeParse(decodeVersionedCbor(answer));
    if (parsed.success) return parsed.data;
    this.#parts.circle.peers.dropped(indexer, 'ENCODING_INVALID');
    throw new FreeholdError('ENCODING_INVALID', "An indexer's answer does not fit the question.");
  }

  async #answerAlone(asked: Question): Promise<Answer> {
    if (asked.about === 'runs') return this.scan(asked.filter);
    if (asked.about === 'attributes')
      return attributeKeys((filter) => this.scan(filter), asked.filter, asked.pagination);
    if (asked.about !== 'run') return this.#aboutRun(asked);
    return listingOf(await this.#parts.calls['runs.get']({ runId: asked.runId, resolveData: 'none' }));
  }
}
