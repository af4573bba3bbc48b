// What awaits a respondent, and the way in for a response. Any executor serves them, whoever leads the run.
import { workflowDisplayName } from '@workflow/utils/parse-name';
import type { ApprovalResponse } from '../../../core/engine/approval-terms.ts';
import { sealRemark } from '../../../core/journal/remarks.ts';
import { atMost } from '../../../core/node/at-most.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import type { ActOf, CertifiedAct } from '../../../core/protocol/acts/act.ts';
import {
  type Ballot,
  hashBallot,
  isPastDeadline,
  type Response,
} from '../../../core/protocol/acts/ballot.ts';
import { sameBytes, toHex } from '../../../core/protocol/bytes.ts';
import { isoOf } from '../../../core/node/dates.ts';
import { approvalIn, responsesOf } from '../runs/signed-hooks.ts';
import type { Docket } from './docket.ts';
import { type ReadingParts, readRun, sealerFor } from './readings.ts';

const MAX_APPROVALS_PER_PAGE = 100;
const RUNS_AT_ONCE = 16;

export interface ApprovalLine {
  id: string;
  runId: string;
  workflow: string;
  /** The party that started the run. */
  from: string;
  about: unknown;
  grantedTo: string[];
  quorum: number;
  deadline: string | null;
  responses: ApprovalResponse[];
}

export interface ApprovalParts extends ReadingParts {
  docket: Docket;
}

const tallyIn = ({ act }: CertifiedAct): ActOf<'ballot'> => act as ActOf<'ballot'>;

export class Approvals {
  readonly #parts: ApprovalParts;

  constructor(parts: ApprovalParts) {
    this.#parts = parts;
  }

  async awaiting(
    respondent: Uint8Array,
    after?: string,
  ): Promise<{ data: ApprovalLine[]; cursor: string | null }> {
    const tallies = (await this.#parts.docket.awaiting(respondent, MAX_APPROVALS_PER_PAGE, after)).map(
      tallyIn,
    );
    const lines = new Map<object, ApprovalLine | undefined>();
    await atMost(RUNS_AT_ONCE, tallies, async (tally) => void lines.set(tally, await this.#describe(tally)));
    const last = tallies[MAX_APPROVALS_PER_PAGE - 1];
    return {
      data: tallies.flatMap((tally) => lines.get(tally) ?? []),
      cursor: last ? toHex(hashBallot(last.ballot)) : null,
    };
  }

  async ballotCalled(idPrefix: string): Promise<Ballot> {
    const [found, other] = await this.#parts.docket.ballotsCalled(idPrefix, 2);
    if (found && !other) return tallyIn(found).ballot;
    throw new FreeholdError(
      'APPROVAL_NOT_FOUND',
      other
        ? 'More than one approval has an id that begins so. Give more of it.'
        : 'No approval has this id. Its run may have ended.',
    );
  }

  /** Resolves once the response is final. `remark` is the salted text whose digest it signs. */
  async respond(
    ballot: Ballot,
    given: Omit<Response, 'remark'>,
    salted: Uint8Array | undefined,
  ): Promise<void> {
    const remark = salted ? await sealRemark(salted, await sealerFor(this.#parts, ballot.run.runId)) : null;
    await this.#parts.docket.petition({ type: 'response', ballot, response: { ...given, remark } });
  }

  /** Undefined unless this executor's own copy of the journal has the hook open, on exactly these terms. */
  async #describe(tally: ActOf<'ballot'>): Promise<ApprovalLine | undefined> {
    const { ballot } = tally;
    if (isPastDeadline(ballot, Date.now())) return undefined;
    const reading = await readRun(this.#parts, ballot.run.runId).catch((error: unknown) => {
      // One run that cannot be read must not hide the others.
      if (FreeholdError.from(error).code === 'NO_QUORUM') throw error;
      return this.#parts.circle.note('Reading a run that awaits approval', error);
    });
    if (!reading || reading.entries.some(({ op }) => op.type === 'run.end')) return undefined;
    const { manifest, sealer, assents } = reading.journal;
    const [open, id] = [assents.ballots.get(ballot.hookId), hashBallot(ballot)];
    const hook = reading.entries.find(({ op }) => op.type === 'hook.await' && op.id === ballot.hookId)?.op;
    if (!open || hook?.type !== 'hook.await' || !sameBytes(hashBallot(open), id)) return undefined;
    const { respondents, quorum, deadlineMs } = ballot.grant;
    return {
      id: toHex(id),
      runId: ballot.run.runId,
      workflow: workflowDisplayName(manifest.body.workflow),
      from: manifest.header.party,
      about: (await approvalIn(await sealer.openOptional(hook.metadata), 0))?.about ?? null,
      grantedTo: respondents.map(toHex),
      quorum,
      deadline: deadlineMs === null ? null : isoOf(deadlineMs),
      responses: await responsesOf(tally, sealer),
    };
  }
}
