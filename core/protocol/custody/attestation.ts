// What a witness says of one period, and what a majority of such words amounts to. Each witness speaks once for a
// period, so no period can have both a receipt and a breach.
import { sameBytes } from '../bytes.ts';
import { type Infer, oneOf, optional, set, struct, uint, versioned } from '../codec.ts';
import { hash32 } from '../hash.ts';
import { ProtocolError } from '../protocol-error.ts';
import { finalityQuorum, MAX_WITNESSES } from '../roster.ts';
import { type KeyPair, publicKey, signature, statement } from '../signature.ts';
import type { Order } from './contract.ts';

/** An answer that comes late is none, so it is `unreachable` and not `wrong`. */
export const verdict = oneOf('verdict', ['pass', 'wrong', 'unreachable']);
export type Verdict = Infer<typeof verdict>;

const attestation = versioned(
  'attestation',
  1,
  struct({
    contract: hash32,
    period: uint,
    verdict,
    /** How many of this witness's own challenges were answered, and how much was held at the last of them. */
    passed: uint,
    bytes: uint,
    /** With a pass, the period's link in the customer's chain for tickets. */
    link: optional(hash32),
  }),
);
export type Attestation = Infer<typeof attestation>;
const ATTESTATION = statement('custody attestation', attestation);

export const signedAttestation = struct({ attestation, signer: publicKey, signature });
export type SignedAttestation = Infer<typeof signedAttestation>;
/** Those of one period. */
export const attestations = set(signedAttestation, MAX_WITNESSES, ({ signer }) => signer);

export const attest = (said: Attestation, by: KeyPair): SignedAttestation => ({
  attestation: said,
  signer: by.publicKey,
  signature: ATTESTATION.sign(said, by),
});

export function verifyAttestation(order: Order, period: number, signed: SignedAttestation): void {
  const { attestation: said, signer } = signed;
  const isOnContract =
    sameBytes(said.contract, order.hash) && said.period === period && period < order.periods;
  const isByJuror = order.jury.some((juror) => sameBytes(juror, signer));
  if (!isOnContract || !isByJuror || !ATTESTATION.isSigned(said, signer, signed.signature))
    throw new ProtocolError(
      'CERTIFICATE_INVALID',
      `Period ${period} is not attested by a witness of the contract.`,
    );
}

export interface Receipt {
  type: 'receipt';
  period: number;
  passed: number;
  bytes: number;
  links: Uint8Array[];
}

export type Ruling = Receipt | { type: 'breach'; period: number; verdict: Verdict } | { type: 'undecided' };

/** A receipt's figures are those that a majority reach. So no one witness can raise them, nor leaving one out. */
export function rulingOn({ jury, offer, quotaBytes }: Order, given: SignedAttestation[]): Ruling {
  const quorum = finalityQuorum(jury.length);
  const said = given.map((each) => each.attestation);
  const saying = (wanted: Verdict): Attestation[] => said.filter((each) => each.verdict === wanted);
  const [passes, period] = [saying('pass'), said[0]?.period ?? 0];
  const reached = (figure: 'passed' | 'bytes', most: number): number =>
    Math.min(passes.map((each) => each[figure]).sort((a, b) => b - a)[quorum - 1] ?? 0, most);
  if (passes.length >= quorum) {
    const links = passes.flatMap(({ link }) => (link ? [link] : []));
    const figures = { passed: reached('passed', offer.challenges), bytes: reached('bytes', quotaBytes) };
    return { type: 'receipt', period, ...figures, links };
  }
  if (said.length - passes.length < quorum) return { type: 'undecided' };
  return { type: 'breach', period, verdict: saying('wrong').length >= quorum ? 'wrong' : 'unreachable' };
}

/** The encoding of `given` has ruled out that a witness appears twice. */
export function verifiedRuling(order: Order, given: SignedAttestation[]): Ruling {
  for (const each of given) verifyAttestation(order, given[0]?.attestation.period ?? 0, each);
  return rulingOn(order, given);
}

/** Where in the coordination log a majority's failed challenges became final. */
export const breach = versioned(
  'breach',
  1,
  struct({ contract: hash32, period: uint, verdict, position: uint }),
);
export type Breach = Infer<typeof breach>;
/** Signed by a witness of the contract once that is so in its own view of the log. */
export const BREACH = statement('custody breach', breach);
