import { assertUnexpired, type Chain, grantInvalid, readChain } from '../../../core/keys/chain.ts';
import { type CircleName, circleOfDid, keyOfDid } from '../../../core/keys/did.ts';
import { REVOCATION } from '../../../core/keys/grant.ts';
import { verifySignatures } from '../../../core/keys/ucan.ts';
import { isoOf } from '../../../core/node/dates.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { sameBytes } from '../../../core/protocol/bytes.ts';
import { type CertifiedRoster, witnessSetOf } from '../../../core/protocol/roster.ts';
import type { Revocations } from './revocations.ts';

const CACHED_CHAINS = 4096;

export interface CircleGrant extends CircleName {
  chain: Chain;
}

/** Which chains lead from an owner to a circle, and are in force. */
export class Authority {
  readonly #owners: string[];
  readonly #revocations: Revocations;
  /** Only what cannot change is remembered. Time and revocation are checked at every use. */
  readonly #authentic = new Map<string, CircleGrant>();

  constructor(owners: string[], revocations: Revocations) {
    this.#owners = owners;
    this.#revocations = revocations;
  }

  async grantIn(token: string): Promise<CircleGrant> {
    const known = this.#authentic.get(token);
    if (known) return known;
    const chain = await this.#authenticate(token);
    const to = circleOfDid(chain.last.audience);
    if (!to) throw grantInvalid('it is to a key, which must pass it on to a circle');
    if (this.#authentic.size >= CACHED_CHAINS) this.#authentic.clear();
    this.#authentic.set(token, { ...to, chain });
    return { ...to, chain };
  }

  assertInForce(chain: Chain, nowMs = Date.now()): void {
    if (nowMs < chain.notBeforeMs) throw grantInvalid(`it begins at ${isoOf(chain.notBeforeMs)}`);
    assertUnexpired(chain, nowMs);
    if (chain.links.some((link) => this.#revocations.has(link)))
      throw new FreeholdError('GRANT_REVOKED', 'The grant has been revoked.');
  }

  /** Revokes the chain's last link, and so all that rests on it. `isNew` is false for a repeat. */
  async revoke(token: string, by: string, signature: Uint8Array): Promise<{ chain: Chain; isNew: boolean }> {
    const chain = await this.#authenticate(token);
    const isOwner = this.#owners.includes(by);
    const key = isOwner || chain.links.some(({ issuer }) => issuer === by) ? keyOfDid(by) : undefined;
    if (!key || !REVOCATION.isSigned(chain.last.id, key, signature))
      throw new FreeholdError(
        'NOT_GRANTED',
        'Only an owner, or a key that signed part of a grant, may revoke it.',
      );
    const isNew = !this.#revocations.has(chain.last);
    if (isNew) await this.#revocations.add(chain.last, isOwner);
    return { chain, isNew };
  }

  async #authenticate(token: string): Promise<Chain> {
    const chain = readChain(token);
    if (!this.#owners.includes(chain.owner))
      throw grantInvalid('it does not begin with an owner of this API');
    await verifySignatures(chain);
    return chain;
  }
}

/** A founder that has been deposed could otherwise show the roster in which it was alone, and affirm itself. */
export const hasHadWitnesses = (rosters: CertifiedRoster[], { witnessSet }: CircleName): boolean =>
  rosters.findLastIndex(({ roster }) => sameBytes(witnessSetOf(roster), witnessSet)) >= 0;
