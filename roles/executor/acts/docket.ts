import type { Circle } from '../../../core/coordination/circle.ts';
import { askAnyWitness } from '../../../core/coordination/finality.ts';
import { ACTS_WAIT_MS, type Answer } from '../../../core/coordination/messages.ts';
import { noQuorum } from '../../../core/coordination/poll.ts';
import { rowsOf } from '../../../core/journal/disk.ts';
import type { Table } from '../../../core/journal/tables.ts';
import { pause } from '../../../core/node/clock.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { KeyedLock } from '../../../core/node/keyed-lock.ts';
import type { PeerId } from '../../../core/node/peers.ts';
import {
  type Act,
  type CertifiedAct,
  certifiedAct,
  FINAL_ACT,
  hashAct,
  matterName,
  matterOf,
  runOf,
} from '../../../core/protocol/acts/act.ts';
import { type Ballot, hashBallot, LAPSE } from '../../../core/protocol/acts/ballot.ts';
import {
  matterIn,
  type Petition,
  refusalIfLate,
  rule,
  runRefOf,
} from '../../../core/protocol/acts/petition.ts';
import { fromHex, sameBytes, toHex } from '../../../core/protocol/bytes.ts';
import { sorted, text, uint, versioned } from '../../../core/protocol/codec.ts';
import { chainIn } from '../../../core/protocol/dossier.ts';
import { finalityQuorum, keysOf, witnessSetOf } from '../../../core/protocol/roster.ts';
import type { Endorsement } from '../../../core/protocol/signature.ts';
import type { Diary } from './diary.ts';

const RETRY_MS = 100;
const POSITION = 'position';

/**
 * The latest final act on each matter of each unfinished run. Every executor has them all, so that any can show what
 * awaits a respondent, run its party's errands, or take a run over. A circle of one rules on petitions by itself.
 */
export class Docket {
  readonly #circle: Circle;
  readonly #diary: Diary;
  readonly #party: string;
  readonly #acts: Table<CertifiedAct>;
  /** Matters: every ballot by its id, the open ones by respondent, and this party's unfinished errands by run. */
  readonly #index: Table<string>;
  /** The number of the last of the witnesses' acts that has been filed. Unset until there is a witness. */
  readonly #positions: Table<number>;
  readonly #rulings = new KeyedLock();
  #position: number | undefined;
  /** True in most circles, whose runs then cost nothing here. */
  isEmpty = true;

  private constructor(circle: Circle, diary: Diary, party: string) {
    this.#circle = circle;
    this.#diary = diary;
    this.#party = party;
    this.#acts = circle.disk.table('docket/acts', versioned('certified act', 1, certifiedAct));
    this.#index = circle.disk.table('docket/index', versioned('matter', 1, text(256)));
    this.#positions = circle.disk.table('docket/position', versioned('place among acts', 1, uint));
  }

  static async open(circle: Circle, diary: Diary, party: string): Promise<Docket> {
    const docket = new Docket(circle, diary, party);
    docket.#position = await docket.#positions.get(POSITION);
    docket.isEmpty = (await docket.#acts.scan({ limit: 1 })).length === 0;
    return docket;
  }

  follow(): void {
    const circle = this.#circle;
    circle.repeat('Following the final acts', 0, async () => {
      const isWorthAsking = circle.witnesses.length > 0 && circle.hasQuorum;
      const isWell =
        isWorthAsking &&
        (await this.#takeNext().catch((error: unknown) => circle.note('Reading acts', error)));
      if (!isWell) await pause(circle.clock, RETRY_MS);
    });
  }

  get(matter: string): Promise<CertifiedAct | undefined> {
    return this.#acts.get(matter);
  }

  /** False for one that the founder ruled on alone, once there are witnesses: they must be asked again. */
  isKnownToWitnesses({ witnessSet }: CertifiedAct): boolean {
    const { rosters, witnesses } = this.#circle;
    const under = rosters.findLast(({ roster }) => sameBytes(witnessSetOf(roster), witnessSet))?.roster;
    return witnesses.length === 0 || (under !== undefined && keysOf(under, 'witness').length > 0);
  }

  ballotsCalled(idPrefix: string, limit: number): Promise<CertifiedAct[]> {
    return this.#indexed(`ballot ${idPrefix}`, limit);
  }

  /** `after` is the id of the last that was seen. */
  awaiting(respondent: Uint8Array, limit: number, after?: string): Promise<CertifiedAct[]> {
    const prefix = `awaits ${toHex(respondent)} `;
    return this.#indexed(prefix, limit, after && prefix + after);
  }

  errandsOf(runId: string, limit: number): Promise<CertifiedAct[]> {
    return this.#indexed(`errand ${runId} `, limit);
  }

  /** Resolves once the petition is final, which may be a moment before its act is here. Throws its refusal. */
  async petition(asked: Petition): Promise<void> {
    const circle = this.#circle;
    if (circle.witnesses.length > 0) return void (await askAnyWitness(circle, 'petition', asked));
    await this.#rulings.run(matterIn(asked), () => this.#ruleAlone(asked));
  }

  /** Throws while too few witnesses' clocks have passed the ballot's deadline. */
  async lapse(ballot: Ballot): Promise<void> {
    const { keyPair, witnesses } = this.#circle;
    const id = hashBallot(ballot);
    const attestations: Endorsement[] = [];
    const counts = (signature: Uint8Array | null, witness: PeerId): boolean =>
      signature !== null &&
      LAPSE.isSigned(id, fromHex(witness), signature) &&
      attestations.push({ signer: fromHex(witness), signature }) > 0;
    if (witnesses.length === 0) counts(LAPSE.sign(id, keyPair), toHex(keyPair.publicKey));
    else await this.#circle.poll('lapsed', ballot, { counts });
    if (attestations.length < finalityQuorum(witnesses.length))
      throw noQuorum(attestations.length, finalityQuorum(witnesses.length));
    await this.petition({
      type: 'lapse',
      ballot,
      attestations: sorted(attestations, ({ signer }) => signer),
    });
  }

  async forget(runId: string): Promise<void> {
    for await (const { key, value } of rowsOf(this.#acts, `${runId} `)) {
      for (const [row] of this.#rowsFor(value.act)) this.#index.delete(row);
      this.#acts.delete(key);
    }
  }

  async #indexed(prefix: string, limit: number, after?: string): Promise<CertifiedAct[]> {
    const rows = await this.#index.scan({ prefix, after, limit });
    return (await Promise.all(rows.map(({ value }) => this.get(value)))).filter(
      (found) => found !== undefined,
    );
  }

  async #ruleAlone(asked: Petition): Promise<void> {
    const { roster, witnessSet, keyPair, clock, disk } = this.#circle;
    const known = (await this.get(matterIn(asked)))?.act;
    const run = 'signed' in asked && runRefOf(asked.signed);
    const terms = run && ((await this.get(matterName(run, 'terms', run.manifestHash))) ?? asked.amended);
    const ruled = rule(asked, { known, chain: chainIn(terms || null), roster });
    const outcome = 'refused' in ruled ? ruled : (refusalIfLate(asked, known, clock.wallMs()) ?? ruled);
    if ('refused' in outcome) throw FreeholdError.refusing(outcome.refused);
    const signature = FINAL_ACT.sign({ act: hashAct(outcome.act), witnessSet }, keyPair);
    this.#file({ act: outcome.act, witnessSet, signatures: [{ signer: keyPair.publicKey, signature }] });
    await disk.sync();
  }

  /** Files the acts that a quorum sign alike, and says whether there were any. */
  async #takeNext(): Promise<boolean> {
    const circle = this.#circle;
    const position = this.#position ?? (await this.#meetWitnesses());
    const { witnessSet, witnesses } = circle;
    const quorum = finalityQuorum(witnesses.length);
    const tallies = new Map<string, Endorsement[]>();
    const final: (CertifiedAct & { number: number })[] = [];
    // No answer counts until the first act has its quorum, so that one liar cannot end the wait.
    const counts = (answer: Answer<'acts'>, witness: PeerId): boolean => {
      const signer = fromHex(witness);
      for (const [at, { number, act, signature }] of answer.entries()) {
        const hash = hashAct(act);
        if (!FINAL_ACT.isSigned({ act: hash, witnessSet }, signer, signature)) break;
        const name = `${at} ${number} ${toHex(hash)}`;
        const signatures = sorted([...(tallies.get(name) ?? []), { signer, signature }], (by) => by.signer);
        tallies.set(name, signatures);
        if (signatures.length === quorum) final[at] = { number, act, witnessSet, signatures };
      }
      return final[0] !== undefined;
    };
    await circle.poll('acts', position, { needed: 1, counts, deadlineMs: 2 * ACTS_WAIT_MS, isAlone: true });
    let taken = 0;
    for (let next; (next = final[taken]); taken++) this.#file(next);
    if (taken > 0) this.#positions.put(POSITION, (this.#position = final[taken - 1]?.number ?? position));
    return taken > 0;
  }

  /** What was ruled on alone is put to them when its run is attended to. */
  async #meetWitnesses(): Promise<number> {
    for await (const { value } of rowsOf(this.#acts)) this.#diary.note(runOf(value.act).runId);
    this.#positions.put(POSITION, (this.#position = 0));
    return 0;
  }

  #file(certified: CertifiedAct): void {
    const { act } = certified;
    const matter = matterOf(act);
    this.isEmpty = false;
    this.#acts.put(matter, certified);
    for (const [row, isListed] of this.#rowsFor(act)) {
      if (isListed) this.#index.put(row, matter);
      else this.#index.delete(row);
    }
    this.#diary.note(runOf(act).runId);
  }

  #rowsFor(act: Act): [row: string, isListed: boolean][] {
    if (act.type === 'errand')
      return act.errand.owner === this.#party ? [[`errand ${matterOf(act)}`, act.result === null]] : [];
    if (act.type !== 'ballot') return [];
    const id = toHex(hashBallot(act.ballot));
    const isAwaited = (key: Uint8Array): boolean =>
      !act.outcome && !act.responses.some(({ signer }) => sameBytes(signer, key));
    const awaited = act.ballot.grant.respondents.map((key): [string, boolean] => [
      `awaits ${toHex(key)} ${id}`,
      isAwaited(key),
    ]);
    return [[`ballot ${id}`, true], ...awaited];
  }
}
