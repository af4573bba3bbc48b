// A run that `main` shares with `supplier`, and what their people and executors would sign for it.
import { type Act, FINAL_ACT, hashAct } from '../../../../core/protocol/acts/act.ts';
import { AMENDMENT, chainHeadOf, type SignedAmendment } from '../../../../core/protocol/acts/amendment.ts';
import {
  type Ballot,
  ballotOf,
  hashBallot,
  LAPSE,
  signResponse,
} from '../../../../core/protocol/acts/ballot.ts';
import { CANCELLATION } from '../../../../core/protocol/acts/cancellation.ts';
import { CLAIM, errandOf, hashErrand, RESULT } from '../../../../core/protocol/acts/errand.ts';
import { type Petition, rule, runRefOf } from '../../../../core/protocol/acts/petition.ts';
import { sorted } from '../../../../core/protocol/codec.ts';
import type { Terms } from '../../../../core/protocol/manifest.ts';
import type { Refusal } from '../../../../core/protocol/refusal.ts';
import { witnessSetOf } from '../../../../core/protocol/roster.ts';
import { type KeyPair, keyPairFromSeed } from '../../../../core/protocol/signature.ts';
import { CIRCLE, endorse, LEADER, SHARED, STANDBY, WITNESSES } from '../circle.ts';
import { filled, INLINE, manifestOf, op } from '../samples.ts';

export const [ANN, BOB, CY] = [60, 61, 62].map((seed) => keyPairFromSeed(filled(seed))) as [
  KeyPair,
  KeyPair,
  KeyPair,
];

const policy = { ...manifestOf().header.policy, cancellers: [ANN.publicKey], amendmentQuorum: 2 };
const TERMS: Terms = { participants: ['main', 'supplier'], failover: [], policy };
export const MANIFEST = manifestOf(
  { circle: CIRCLE, ...TERMS },
  { stepOwners: [{ step: 'charge', party: 'supplier' }] },
  LEADER,
);
export const RUN = runRefOf(MANIFEST);

export const GRANT = {
  respondents: sorted(
    [ANN, BOB, CY].map(({ publicKey }) => publicKey),
    (key) => key,
  ),
  quorum: 2,
  deadlineMs: 1000,
};
export const BALLOT = ballotOf(RUN, 'hook', GRANT, null);
export const ERRAND = errandOf(RUN, 'supplier', op.call('step'));

export function response(by: KeyPair, { approves = true, nonce = 0, signedFor = BALLOT as Ballot } = {}) {
  const said = { approves, nonce: filled(nonce, 16), remark: null };
  const signed = { ...said, signer: by.publicKey, signature: signResponse(signedFor, said, by) };
  return { type: 'response', ballot: BALLOT, response: signed } as const;
}

export const lapse = (by = WITNESSES.slice(0, 2)): Petition => ({
  type: 'lapse',
  ballot: BALLOT,
  attestations: endorse(LAPSE, hashBallot(BALLOT), by),
});

export function claim(attempt: number, by = STANDBY): Petition {
  const [signed] = endorse(CLAIM, { errand: hashErrand(ERRAND), attempt, failures: 0 }, [by]);
  return { type: 'claim', errand: ERRAND, claim: { attempt, failures: 0, ...signed! } };
}

export function result(by = STANDBY) {
  const outcome = { status: 'completed', value: INLINE } as const;
  const [signed] = endorse(RESULT, { errand: hashErrand(ERRAND), ...outcome }, [by]);
  return { type: 'result', errand: ERRAND, result: { ...outcome, ...signed! } } as const;
}

export function cancellation(by: KeyPair, run = RUN) {
  const [signed] = endorse(CANCELLATION, { run, remark: null }, [by]);
  return {
    type: 'cancellation',
    signed: MANIFEST,
    amended: null,
    cancellation: { run, remark: null, ...signed! },
  } as const;
}

export function amendment(change: Partial<Terms>, by = [LEADER, STANDBY], after: SignedAmendment[] = []) {
  const wanted = { run: RUN, previous: chainHeadOf(RUN, after), terms: { ...TERMS, ...change } };
  const signed = { amendment: wanted, signatures: endorse(AMENDMENT, wanted, by) };
  return { type: 'amendment', signed: MANIFEST, amended: null, amendment: signed } as const;
}

/** Petitions on one matter, in the order in which they became final. */
export function ruleOn(
  petitions: Petition[],
  roster = SHARED,
): { act: any; refusals: (Refusal['code'] | undefined)[] } {
  let known: Act | undefined;
  const refusals = petitions.map((asked) => {
    const ruled = rule(asked, { known, chain: known?.type === 'terms' ? known.chain : [], roster });
    if ('refused' in ruled) return ruled.refused.code;
    known = ruled.act;
    return undefined;
  });
  return { act: known, refusals };
}

export function certified(act: Act, by = WITNESSES.slice(0, 2), roster = SHARED) {
  const witnessSet = witnessSetOf(roster);
  return { act, witnessSet, signatures: endorse(FINAL_ACT, { act: hashAct(act), witnessSet }, by) };
}
