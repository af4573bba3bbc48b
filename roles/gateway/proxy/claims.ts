// For an upstream that cannot tell a repeat: a majority of witnesses note an effect's key before it fires.
import type { Customer } from '../../../core/coordination/vendors/customer.ts';
import {
  CLAIM_EFFECT,
  DOUBT_EFFECT,
  type Effect,
  RELEASE_EFFECT,
} from '../../../core/coordination/vendors/gateway-calls.ts';
import { randomBytes } from '../../../core/keys/cipher.ts';
import { pause } from '../../../core/node/clock.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import type { Infer } from '../../../core/protocol/codec.ts';
import {
  ATTEMPT_BYTES,
  type Caller,
  MAX_ATTEMPTS_PER_CLAIM,
  tally,
} from '../../../core/protocol/effect-vote.ts';
import { finalityQuorum } from '../../../core/protocol/roster.ts';
import { assertAffirmed, noMajority, VOTE_DEADLINE_MS } from '../checks/fence.ts';

/** Two gateways that claim at once can both lose. */
const MAX_TRIES = 4;
const FIRST_RETRY_MS = 10;
const MAX_REMEMBERED = 10_000;
const RELEASE_TRIES = 30;
const RELEASE_RETRY_MS = 1000;

type Vote = Infer<typeof CLAIM_EFFECT.answer>;

export const outcomeUnknown = (why: string): FreeholdError =>
  new FreeholdError(
    'OUTCOME_UNKNOWN',
    `${why} The call may or may not have taken effect, and the gateway will not repeat it.`,
  );

export class Claims {
  /** By effect, attempts of this gateway that fired nothing, and that some witness may still hold. */
  readonly #unreleased = new Map<string, Uint8Array[]>();

  /**
   * Resolves once the caller is affirmed and the effect is this gateway's to fire. It gives the function that frees
   * the key again, for when nothing happened.
   */
  async claim(customer: Customer, caller: Caller, effect: Effect): Promise<() => Promise<void>> {
    const name = `${toHex(customer.id)} ${effect.runId} ${effect.upstream} ${effect.key}`;
    for (let tries = 1; ; tries++) {
      const attempt = randomBytes(ATTEMPT_BYTES);
      const free = (): Promise<void> => this.#release(customer, name, effect, attempt);
      const voters = customer.voters.length;
      const request = { caller, effect, attempt, released: this.#unreleased.get(name) ?? [] };
      const counts = ({ verdict, isGranted }: Vote): boolean =>
        isGranted || verdict === 'fenced' || verdict === 'ended';
      const votes = await customer.poll(CLAIM_EFFECT, request, { counts, deadlineMs: VOTE_DEADLINE_MS }).then(
        (byWitness) => [...byWitness.values()],
        () => [],
      );
      const outcome = tally(
        votes.map(({ verdict }) => verdict),
        voters,
      );
      if (
        outcome === 'affirmed' &&
        votes.filter(({ isGranted }) => isGranted).length >= finalityQuorum(voters)
      )
        return free;

      await free();
      assertAffirmed(outcome, caller);
      if (tries === MAX_TRIES) return this.#doubt(customer, effect);
      await pause(customer.clock, FIRST_RETRY_MS * 2 ** tries * customer.clock.random());
    }
  }

  /** A reconciler will act on the doubt, so the key must not come free later, whatever its holder does. */
  async #doubt(customer: Customer, effect: Effect): Promise<never> {
    await customer
      .poll(DOUBT_EFFECT, effect, { deadlineMs: VOTE_DEADLINE_MS })
      .catch(() => Promise.reject(noMajority()));
    throw outcomeUnknown('This request was begun before, and this gateway does not have its answer.');
  }

  /** Resolves when a majority has been told, or could not be. It goes on telling the rest for a while. */
  async #release(customer: Customer, name: string, effect: Effect, attempt: Uint8Array): Promise<void> {
    const released = [...(this.#unreleased.get(name) ?? []), attempt].slice(-MAX_ATTEMPTS_PER_CLAIM);
    this.#unreleased.delete(name);
    const hasRoom = this.#unreleased.size < MAX_REMEMBERED;
    if (hasRoom) this.#unreleased.set(name, released);
    const tell = (needed?: number): Promise<boolean> =>
      customer.poll(RELEASE_EFFECT, { effect, released }, { needed, deadlineMs: VOTE_DEADLINE_MS }).then(
        () => true,
        () => false,
      );
    const tellAll = async (): Promise<void> => {
      const isLatest = (): boolean => this.#unreleased.get(name) === released;
      for (
        let tries = 0;
        tries < RELEASE_TRIES && isLatest() && !(await tell(customer.voters.length));
        tries++
      )
        await pause(customer.clock, RELEASE_RETRY_MS);
      if (isLatest()) this.#unreleased.delete(name);
    };
    await tell();
    void tellAll();
  }
}
