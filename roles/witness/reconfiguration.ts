// The copying that a change of witnesses needs, and the barrier that ends it. No executor takes part.
import type { Circle } from '../../core/coordination/circle.ts';
import type { Follower } from '../../core/coordination/follower.ts';
import type { PeerId } from '../../core/node/peers.ts';
import { fromHex, sameBytes, toHex } from '../../core/protocol/bytes.ts';
import { sorted } from '../../core/protocol/codec.ts';
import { CAUGHT_UP } from '../../core/protocol/motion.ts';
import { finalityQuorum } from '../../core/protocol/roster.ts';
import type { Endorsement } from '../../core/protocol/signature.ts';
import { certifyRosters } from './admissions.ts';
import type { Finals, Ledger } from './finals.ts';
import type { Fitness } from './fitness.ts';

const REVIEW_MS = 50;

export interface ReconfigurationParts {
  circle: Circle;
  ledger: Ledger;
  finals: Finals;
  fitness: Fitness;
  follower: Follower;
  /** All that a witness has promised beside its votes on runs: claims on tokens and effects, and subjects' keys. */
  copyPromises: (from: PeerId) => Promise<unknown>;
}

/**
 * The witnesses that are copied from have seen the new roster by the time they answer, and so vote no more under the
 * one before. A majority of them therefore has all that will ever be certified under it.
 */
export class Reconfiguration {
  readonly #parts: ReconfigurationParts;
  /** The witness set under which this witness is copying, and whom it has copied from. */
  #copying = { witnessSet: '', from: new Set<PeerId>() };

  constructor(parts: ReconfigurationParts) {
    this.#parts = parts;
  }

  start(): void {
    const { circle } = this.#parts;
    circle.serve('caughtUp', () =>
      this.#mayLetGo ? CAUGHT_UP.sign(circle.witnessSet, circle.keyPair) : null,
    );
    const review = circle.repeatOnDemand('Changing the witnesses', REVIEW_MS, async () => {
      await this.#step?.();
      return this.#step === undefined;
    });
    circle.on('change', review);
    review();
  }

  get #step(): (() => Promise<void>) | undefined {
    const { roster, keyPair } = this.#parts.circle;
    const isSelf = (key: Uint8Array | null): boolean => key !== null && sameBytes(key, keyPair.publicKey);
    if (roster.leaver) return isSelf(roster.leaver) ? undefined : () => this.#letGo();
    return isSelf(roster.newcomer) ? () => this.#settleIn() : undefined;
  }

  /** It must also know the closures from before, which the witnesses that sealed for them may no longer show. */
  #hasCopied(count: number): boolean {
    const { circle, finals } = this.#parts;
    const { witnessSet, from } = this.#copying;
    const isOfThisSet = witnessSet === toHex(circle.witnessSet);
    return isOfThisSet && from.size >= count && finals.roster.version >= circle.roster.version;
  }

  /** With itself, it has copied from a majority of the old set. The Autobase must do without the leaver already. */
  get #mayLetGo(): boolean {
    const { circle, ledger, fitness } = this.#parts;
    const { length } = circle.witnesses;
    const isStaying = circle.roster.leaver !== null && toHex(circle.roster.leaver) !== circle.self;
    return (
      isStaying && !fitness.problem && ledger.indexers < length && this.#hasCopied(finalityQuorum(length) - 1)
    );
  }

  async #copy(): Promise<void> {
    const { circle, follower, fitness, copyPromises } = this.#parts;
    // What was enough to settle in is not enough to speak for a witness that leaves.
    if (!fitness.isCopying) await follower.reopenDoubts();
    const witnessSet = toHex(circle.witnessSet);
    if (witnessSet !== this.#copying.witnessSet) this.#copying = { witnessSet, from: new Set() };
    const { from } = this.#copying;
    async function copyFrom(witness: PeerId): Promise<void> {
      await follower.pull(witness);
      await copyPromises(witness);
      if (!(await follower.settleArrears(witness))) return;
      await circle.disk.sync();
      from.add(witness);
    }
    const others = circle.witnesses.filter((witness) => witness !== circle.self && !from.has(witness));
    await Promise.allSettled(others.filter((witness) => circle.isConnected(witness)).map(copyFrom));
  }

  async #settleIn(): Promise<void> {
    const { circle, ledger, finals, fitness } = this.#parts;
    if (fitness.isCopying) {
      await this.#copy();
      const isAdmitted = !circle.roster.leaver;
      if (isAdmitted && this.#hasCopied(finalityQuorum(circle.witnesses.length - 1)))
        await fitness.record('caught up');
    }
    if (fitness.problem || !ledger.isIndexer) return;
    const { keyPair, witnessSet } = circle;
    const signatures = [{ signer: keyPair.publicKey, signature: CAUGHT_UP.sign(witnessSet, keyPair) }];
    await this.#pass(signatures, finals.roster.newcomer);
  }

  async #letGo(): Promise<void> {
    const { circle, finals } = this.#parts;
    if (!this.#mayLetGo) return this.#copy();
    const { witnessSet, witnesses } = circle;
    const needed = finalityQuorum(witnesses.length - 1);
    const signatures: Endorsement[] = [];
    const counts = (signature: Uint8Array | null, witness: PeerId): boolean =>
      signature !== null &&
      CAUGHT_UP.isSigned(witnessSet, fromHex(witness), signature) &&
      signatures.push({ signer: fromHex(witness), signature }) > 0;
    await circle.poll('caughtUp', {}, { needed, counts, isAlone: true });
    if (signatures.length >= needed) await this.#pass(signatures, finals.roster.leaver);
  }

  /** `changing` is null if the reducer has passed the barrier already. */
  async #pass(signatures: Endorsement[], changing: Uint8Array | null): Promise<void> {
    const { circle, finals } = this.#parts;
    if (changing)
      await finals.propose({ type: 'barrier', signatures: sorted(signatures, ({ signer }) => signer) });
    await certifyRosters(circle, finals);
  }
}
