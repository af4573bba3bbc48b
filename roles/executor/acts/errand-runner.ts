// One errand from its check to its signed result.
import { stepDisplayName } from '@workflow/utils/parse-name';
import { SPEC_VERSION_CURRENT } from '@workflow/world';
import type { Seat } from '../../../core/coordination/seat.ts';
import { serialiseFatalError } from '../../../core/engine/json-values.ts';
import { isErrand, newErrandId } from '../../../core/engine/world/stand-ins.ts';
import { BlobNames, ownerIn } from '../../../core/journal/blob-names.ts';
import type { Party } from '../../../core/keys/party.ts';
import { pause } from '../../../core/node/clock.ts';
import { codeOf, FreeholdError } from '../../../core/node/errors.ts';
import type { Node } from '../../../core/node/node.ts';
import { type ActOf, matterOf } from '../../../core/protocol/acts/act.ts';
import { CLAIM, type Errand, hashErrand, RESULT } from '../../../core/protocol/acts/errand.ts';
import type { Petition } from '../../../core/protocol/acts/petition.ts';
import { sameBytes, toHex } from '../../../core/protocol/bytes.ts';
import type { Op } from '../../../core/protocol/entry.ts';
import type { Releases } from '../circle/releases.ts';
import { type BundleCode, codeOfDeployment } from '../deployments.ts';
import type { Publishers } from '../publishers.ts';
import type { Hosts } from '../queue/hosts.ts';
import type { Docket } from './docket.ts';
import { type AttemptTerms, type Ending, ErrandAttempt } from './errand-attempt.ts';
import { type Reading, type ReadingParts, readRun, sealerFor } from './readings.ts';
import { Scrutiny, type ScrutinyParts } from './scrutiny.ts';

const RETRY_MS = 1000;
const MAX_NAP_MS = 60_000;
const BLOB_DEADLINE_MS = 300_000;

export interface RunnerParts extends ReadingParts, ScrutinyParts, Pick<Seat, 'store'> {
  node: Node;
  party: Party;
  docket: Docket;
  hosts: Hosts;
  releases: Releases;
  publishers: Publishers;
}

type Target = { code: BundleCode; stepName: string } | { refusal: string };
type Count = Pick<AttemptTerms, 'attempt' | 'failures'>;

/** For an attempt that goes on after its executor has given it up. */
const OVER: Pick<ErrandAttempt, 'answer'> = {
  answer() {
    throw new FreeholdError('DELIVERY_FENCED', "The errand's attempt is over.");
  },
};

export class ErrandRunner {
  readonly #parts: RunnerParts;
  readonly #scrutiny: Scrutiny;
  readonly #attempts = new Map<string, ErrandAttempt>();

  constructor(parts: RunnerParts) {
    this.#parts = parts;
    this.#scrutiny = new Scrutiny(parts);
  }

  attemptOf(delivery: string | undefined): Pick<ErrandAttempt, 'answer'> | undefined {
    return isErrand(delivery) ? (this.#attempts.get(delivery) ?? OVER) : undefined;
  }

  /** Does nothing if the journal does not have the errand open, or this executor has no code for it yet. */
  async run({ errand, claim: last }: ActOf<'errand'>): Promise<void> {
    const { runId } = errand.run;
    const reading = await readRun(this.#parts, runId);
    const { journal, entries } = reading;
    const open = journal.assents.errands.get(errand.stepId);
    if (
      !open ||
      !sameBytes(hashErrand(open), hashErrand(errand)) ||
      entries.some(({ op }) => op.type === 'run.end')
    )
      return;
    const own = entries.flatMap(({ op }) => ('id' in op && op.id === errand.stepId ? [op] : []));
    const call = own.find((op) => op.type === 'step.call') as Op<'step.call'>;
    const target = await this.#targetOf(reading, call);
    if (!target) return;

    const countOf = (type: string): number => own.filter((op) => op.type === type).length;
    const count = {
      attempt: last?.attempt ?? countOf('step.begin'),
      failures: last?.failures ?? countOf('step.error'),
    };
    const input = await journal.sealer.openOptional(call.input);
    const earlierError = await serialiseFatalError('An earlier attempt failed, or was interrupted.');
    for (;;) {
      count.attempt++;
      await this.#claim(errand, count);
      const ending: Ending | undefined =
        'refusal' in target
          ? { status: 'failed', value: await serialiseFatalError(target.refusal) }
          : await this.#attempt(target.code, journal.manifest.body.workflow, {
              ...count,
              runId,
              stepId: call.id,
              stepName: target.stepName,
              input,
              earlierError,
            });
      if (ending && ending.status !== 'retrying') return this.#finish(errand, ending, reading);
      if (ending) count.failures++;
      if (!(await this.#waitToRetry(runId, Math.max(ending?.retryAtMs ?? 0, Date.now() + RETRY_MS)))) return;
    }
  }

  /** The starter's steps run from the run's own bundle. Another party offers those that it marks as its own. */
  async #targetOf(reading: Reading, call: Op<'step.call'>): Promise<Target | undefined> {
    const { party, hosts, releases, publishers } = this.#parts;
    const { header, body } = reading.journal.manifest;
    const isStarter = header.party === party.name;
    const deployed = isStarter ? undefined : await releases.current();
    const code = isStarter ? body.code : deployed && codeOfDeployment(deployed);
    if (code?.type !== 'bundle' || !publishers.trusts(code) || !(await hosts.prepare(code))) return undefined;

    const name = stepDisplayName(call.name);
    const offered = deployed?.stepOwners.filter(
      (each) => each.party === party.name && stepDisplayName(each.step) === name,
    );
    if (offered && offered.length !== 1)
      return {
        refusal: `${party.name} offers ${offered.length === 0 ? 'no step' : 'more than one step'} called ${name}.`,
      };
    const doubt = await this.#scrutiny.doubtAbout(reading, call.id);
    if (doubt)
      return { refusal: `${party.name} did not run ${name}, because its own replay differs. ${doubt}` };
    return { code, stepName: offered?.[0]?.step ?? call.name };
  }

  /** The body starts only once this is final, so whoever follows knows that it may have. */
  async #claim(errand: Errand, { attempt, failures }: Count): Promise<void> {
    const { keyPair } = this.#parts.circle;
    const signature = CLAIM.sign({ errand: hashErrand(errand), attempt, failures }, keyPair);
    await this.#persist({
      type: 'claim',
      errand,
      claim: { attempt, failures, signer: keyPair.publicKey, signature },
    });
  }

  /** Undefined if its worker died, which leaves the attempt in doubt. */
  async #attempt(code: BundleCode, workflow: string, terms: AttemptTerms): Promise<Ending | undefined> {
    const { runId, stepId, stepName } = terms;
    const [id, attempt] = [newErrandId(), new ErrandAttempt(terms)];
    const runContext = {
      deploymentId: toHex(code.infohash),
      specVersion: SPEC_VERSION_CURRENT,
      rootRunId: runId,
    };
    this.#attempts.set(id, attempt);
    await this.#parts.hosts
      .deliver(code, {
        id,
        messageId: id,
        attempt: 1,
        workflow,
        payload: { runId, stepId, stepName, runContext },
      })
      .catch((error: unknown) => this.#parts.circle.note('Delivering an errand', error));
    this.#attempts.delete(id);
    return attempt.ending;
  }

  async #finish(
    errand: Errand,
    { status, value: plain }: Exclude<Ending, { status: 'retrying' }>,
    reading: Reading,
  ): Promise<void> {
    const { circle, store, docket } = this.#parts;
    const { keyPair } = circle;
    const value = await this.#retrying(async () => {
      const sealed = await (await sealerFor(this.#parts, errand.run.runId, reading)).sealOptional(plain);
      if (sealed?.type !== 'blob') return sealed;
      new BlobNames(store).add(ownerIn(errand.run.runId, 'result'), [sealed.infohash]);
      await circle.poll(
        'keep',
        { runId: errand.run.runId, infohash: sealed.infohash },
        { deadlineMs: BLOB_DEADLINE_MS, isAlone: true },
      );
      return sealed;
    });
    const signature = RESULT.sign({ errand: hashErrand(errand), status, value }, keyPair);
    await this.#persist({
      type: 'result',
      errand,
      result: { status, value, signer: keyPair.publicKey, signature },
    });
    // Until the result is here too, the errand would look like one that this executor had left half done.
    const matter = matterOf({ type: 'errand', errand, claim: null, result: null });
    const isPending = async (): Promise<boolean> => {
      const act = (await docket.get(matter))?.act;
      return act?.type === 'errand' && !act.result;
    };
    while (!circle.isClosed && (await isPending())) await pause(circle.clock, 20);
  }

  /** False if the run has ended meanwhile. */
  async #waitToRetry(runId: string, atMs: number): Promise<boolean> {
    const { circle, archive, node } = this.#parts;
    const isOver = async (): Promise<boolean> =>
      node.closing.aborted || Boolean((await archive.get(runId))?.ending);
    while (Date.now() < atMs && !(await isOver()))
      await pause(circle.clock, Math.min(atMs - Date.now(), MAX_NAP_MS));
    return !(await isOver());
  }

  #persist(asked: Petition): Promise<void> {
    return this.#retrying(() => this.#parts.docket.petition(asked));
  }

  /** A result that is dropped for want of a quorum would have its step run again. */
  async #retrying<T>(task: () => Promise<T>): Promise<T> {
    const { circle } = this.#parts;
    for (; ; await pause(circle.clock, RETRY_MS / 4)) {
      try {
        return await task();
      } catch (error) {
        if (
          circle.isClosed ||
          !/^(NO_QUORUM|NOT_LEADER|TIMED_OUT|PEER_UNREACHABLE)$/.test(codeOf(error) ?? '')
        )
          throw error;
      }
    }
  }
}
