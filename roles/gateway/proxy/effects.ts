import { hash } from 'node:crypto';
import { codeOf, FreeholdError, messageOf } from '../../../core/node/errors.ts';
import { sameBytes } from '../../../core/protocol/bytes.ts';
import type { Permit } from '../checks/checkpoint.ts';
import { Claims, outcomeUnknown } from './claims.ts';
import type { Responses } from './responses.ts';
import type { Answer, Upstream } from './upstream.ts';

/** One request for an effect, and the steps that only its handler can take. */
export interface EffectRequest {
  permit: Permit;
  upstream: Upstream;
  assertLeads(): Promise<void>;
  /** Resolves once the decision to forward is on record. */
  announce(): Promise<void>;
  send(): Promise<Answer>;
}

export interface Outcome {
  answer: Answer;
  isReplay: boolean;
  /** For a body that streams: settles when the upstream has ended it, and rejects if it was cut short. */
  settled?: Promise<void> | undefined;
}

/** Lets each key fire once. No caller learns anything of a key, not even that it is in use, unless it leads its run. */
export class Effects {
  readonly #responses: Responses;
  readonly #claims = new Claims();
  /** The fingerprints of the requests under way. */
  readonly #inFlight = new Map<string, Uint8Array>();

  constructor(responses: Responses) {
    this.#responses = responses;
  }

  async perform(request: EffectRequest): Promise<Outcome> {
    const { circle, signed } = request.permit;
    const effect = `${circle} ${signed.runId} ${request.upstream.name} ${signed.key}`;
    const fingerprint = fingerprintOf(request.permit);
    const rival = this.#inFlight.get(effect);
    if (rival) {
      await request.assertLeads();
      assertSame(rival, fingerprint);
      throw new FreeholdError(
        'EFFECT_IN_FLIGHT',
        'A request with this key is under way. Ask again for its answer.',
      );
    }
    this.#inFlight.set(effect, fingerprint);
    const leave = (): boolean => this.#inFlight.delete(effect);
    try {
      const outcome = await this.#performAlone(request, effect, fingerprint);
      if (outcome.settled) outcome.settled.then(leave, leave);
      else leave();
      return outcome;
    } catch (error) {
      leave();
      throw error;
    }
  }

  async #performAlone(request: EffectRequest, effect: string, fingerprint: Uint8Array): Promise<Outcome> {
    const { upstream, permit } = request;
    const { signed } = permit;
    const needsClaim = upstream.settings.idempotency === 'none';
    // A claim asks the witnesses about the caller too.
    const [stored] = await Promise.all([this.#responses.find(effect), needsClaim || request.assertLeads()]);
    if (stored) {
      if (needsClaim) await request.assertLeads();
      assertSame(stored.fingerprint, fingerprint);
      return { answer: stored.answer, isReplay: true };
    }
    const free = needsClaim
      ? await this.#claims.claim(permit.customer, signed, {
          runId: signed.runId,
          upstream: upstream.name,
          key: signed.key,
        })
      : undefined;
    const asDoubt = (error: unknown): unknown => (free ? outcomeUnknown(messageOf(error)) : error);

    let answer: Answer;
    let mayHaveFired = false;
    try {
      await request.announce();
      mayHaveFired = true;
      answer = await request.send();
    } catch (error) {
      if (mayHaveFired && codeOf(error) !== 'UPSTREAM_UNREACHABLE') throw asDoubt(error);
      await free?.();
      throw error;
    }
    const didNothing = upstream.settings.no_effect.includes(answer.status);
    if (didNothing) await free?.();
    // An upstream that knows the key can be asked again, and may have recovered by then.
    if (didNothing || (!free && answer.status >= 500)) return { answer, isReplay: false };

    // The caller does not wait for the store: if the gateway died meanwhile, nobody would have the answer.
    const { kept, answer: passed } = this.#responses.keep(effect, fingerprint, answer);
    const settled = kept?.catch((error: unknown) => Promise.reject(FreeholdError.from(asDoubt(error))));
    return { answer: passed, isReplay: false, settled };
  }
}

/** Other headers are left out: trace ids and the like differ between the attempts of one step. */
function fingerprintOf({ signed: { method, target, contentDigest, headers } }: Permit): Uint8Array {
  return hash('sha256', `${method} ${target} ${contentDigest} ${headers['content-type']}`, 'buffer');
}

function assertSame(first: Uint8Array, fingerprint: Uint8Array): void {
  if (sameBytes(first, fingerprint)) return;
  throw new FreeholdError(
    'KEY_REUSED',
    'This key was used for another request. A step must send the same path and body in every attempt, and name requests that it makes only sometimes.',
  );
}
