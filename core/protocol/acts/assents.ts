// What a leader may not record on its own word. The audit shows that a journal is its writers'. This shows that each
// approval, foreign result, cancellation and amendment in it was signed by whoever had the say, and was final.
import { sameBytes } from '../bytes.ts';
import { type Charter, charterOf, isShared } from '../charter.ts';
import { encode, optional } from '../codec.ts';
import type { Signatory } from '../consent.ts';
import type { Op, Operation } from '../entry.ts';
import { payload } from '../envelope.ts';
import { type Manifest, ownerOf } from '../manifest.ts';
import { ProtocolError } from '../protocol-error.ts';
import type { CertifiedRoster } from '../roster.ts';
import { type Act, type ActOf, type CertifiedAct, verifyAct } from './act.ts';
import { chainHeadOf, refusalToAmend, type SignedAmendment } from './amendment.ts';
import { type Ballot, ballotOf, hashBallot, isBorneOut } from './ballot.ts';
import { refusalToCancel } from './cancellation.ts';
import { type Errand, errandOf, hashErrand, isOwnersResult } from './errand.ts';
import { runRefOf } from './petition.ts';
import type { RunRef } from './remark.ts';

const missing = (what: string): ProtocolError => new ProtocolError('ASSENT_MISSING', what);

/** Follows one run from its `run.start`. Each entry must have been folded first. */
export class Assents {
  readonly manifest: Manifest;
  readonly run: RunRef;
  /** The signed hooks that await their decision, by id. */
  readonly ballots = new Map<string, Ballot>();
  /** The open steps that their owner must sign for, by id. */
  readonly errands = new Map<string, Errand>();
  chain: SignedAmendment[] = [];
  readonly #circle: { readonly rosters: CertifiedRoster[] };
  /** The open steps that the leader may run itself, for as long as it is one of the starter's executors. */
  readonly #ownSteps = new Map<string, Op<'step.call'>>();
  /** A signed hook takes one decision, and no payload before or after it. */
  readonly #signedHooks = new Set<string>();
  #isLedByStarter = true;

  constructor(manifest: Manifest, circle: { readonly rosters: CertifiedRoster[] }) {
    this.manifest = manifest;
    this.#circle = circle;
    this.run = runRefOf(manifest);
  }

  get charter(): Charter {
    return charterOf(this.manifest.header, this.chain.at(-1)?.amendment.terms);
  }

  /** Whether no other party or respondent has a say in it now. */
  get isSolelyOwned(): boolean {
    const { header, body } = this.manifest;
    const hasForeignSteps = body.stepOwners.some(({ party }) => party !== header.party);
    return !isShared(this.charter) && !hasForeignSteps && this.errands.size + this.#signedHooks.size === 0;
  }

  /** Whether a step of this name, called now, would be one for its owner to sign. */
  #isForeign(name: string): boolean {
    return !this.#isLedByStarter || ownerOf(name, this.manifest) !== this.manifest.header.party;
  }

  /** Throws unless the entry has the assent that it needs. Changes nothing. */
  check(op: Operation): void {
    if (op.type === 'hook.receive') this.#checkPayload(op);
    else if (op.type === 'step.end' || op.type === 'step.error') this.#checkOutcome(op);
    else if (op.type === 'manifest.ack') this.#checkAmendments(op);
    else if (op.type.startsWith('mirror.') && !this.isSolelyOwned)
      throw missing('A run in which others have a say cannot pass to or from another World.');
    else if (op.type === 'run.end' && op.outcome.type === 'cancelled')
      this.#checkCancellation(op.outcome.act);
  }

  follow(op: Operation): void {
    this.check(op);
    this.observe(op);
  }

  observe(op: Operation): void {
    switch (op.type) {
      case 'hook.await':
        if (!op.grant) return;
        this.#signedHooks.add(op.id);
        return void this.ballots.set(op.id, ballotOf(this.run, op.id, op.grant, op.metadata));
      case 'hook.dispose':
        this.#signedHooks.delete(op.id);
        return void this.ballots.delete(op.id);
      case 'hook.receive':
        return void this.ballots.delete(op.id);
      case 'step.call':
        return this.#isForeign(op.name) ? this.#sendOut(op) : void this.#ownSteps.set(op.id, op);
      case 'step.end':
      case 'step.error':
        if (op.type === 'step.error' && op.willRetry) return;
        this.#ownSteps.delete(op.id);
        return void this.errands.delete(op.id);
      case 'manifest.ack':
        this.chain = (op.act.act as ActOf<'terms'>).chain;
        return;
      case 'epoch.open':
        return this.#changeLeader(op.executor);
    }
  }

  /** Everyone who has ever been a member. The reducer held each signer to the roster of its day. */
  get #signatories(): Signatory[] {
    return this.#circle.rosters.flatMap(({ roster }) => roster.members);
  }

  /** A step stays an errand even if its owner leads again, since an attempt may be under way at another executor. */
  #changeLeader(executor: Uint8Array): void {
    const { party } = this.manifest.header;
    const leader = this.#signatories.findLast(({ key }) => sameBytes(key, executor));
    this.#isLedByStarter = (leader?.party ?? party) === party;
    if (this.#isLedByStarter) return;
    for (const call of this.#ownSteps.values()) this.#sendOut(call);
    this.#ownSteps.clear();
  }

  #sendOut(call: Op<'step.call'>): void {
    this.errands.set(call.id, errandOf(this.run, ownerOf(call.name, this.manifest), call));
  }

  #final<T extends Act['type']>(type: T, certified: CertifiedAct): ActOf<T> {
    return verifyAct(type, certified, { run: this.run, header: this.manifest.header }, this.#circle.rosters);
  }

  #checkPayload({ id, act, payload: given }: Op<'hook.receive'>): void {
    if (!act && !this.#signedHooks.has(id)) return;
    const ballot = this.ballots.get(id);
    const tally = act && ballot && !given && this.#final('ballot', act);
    if (!tally || !sameBytes(hashBallot(tally.ballot), hashBallot(ballot)) || !isBorneOut(tally))
      throw missing(`The approval ${id} is decided by its respondents' signatures, and by nothing else.`);
  }

  #checkOutcome(op: Op<'step.end' | 'step.error'>): void {
    const errand = this.errands.get(op.id);
    if (!errand && !op.act) return;
    const shown = errand && op.act && this.#final('errand', op.act);
    const [status, value] =
      op.type === 'step.end' ? ['completed', op.output] : [op.willRetry || 'failed', op.error];
    const isSigned =
      shown?.result?.status === status &&
      errand &&
      sameBytes(hashErrand(shown.errand), hashErrand(errand)) &&
      sameBytes(encode(optional(payload), shown.result.value), encode(optional(payload), value)) &&
      isOwnersResult(errand, shown.result, this.#signatories);
    if (!isSigned) throw missing(`The outcome of ${op.id} is not one that the step's owner signed.`);
  }

  /** The journal may note an amendment before or after a cancellation that was final under other terms. */
  #checkCancellation(certified: CertifiedAct | null): void {
    if (!certified && !isShared(this.charter)) return;
    const asked = certified && this.#final('cancellation', certified);
    const { header } = this.manifest;
    const charters = [header, ...this.chain.map(({ amendment }) => charterOf(header, amendment.terms))];
    if (!asked || charters.every((charter) => refusalToCancel(asked, charter, this.#signatories)))
      throw missing('A shared run is cancelled only on the signature of a key that may cancel it.');
  }

  #checkAmendments({ chainHead, act }: Op<'manifest.ack'>): void {
    const { chain } = this.#final('terms', act);
    const known = this.chain.length;
    const of = { run: this.run, header: this.manifest.header };
    const isCoSigned =
      chain.length > known &&
      sameBytes(chainHeadOf(this.run, chain.slice(0, known)), chainHeadOf(this.run, this.chain)) &&
      sameBytes(chainHeadOf(this.run, chain), chainHead) &&
      chain.every((next, at) => !refusalToAmend(of, chain.slice(0, at), next, this.#signatories));
    if (!isCoSigned) throw missing('The amendment is not co-signed by a quorum of the participants.');
  }
}
