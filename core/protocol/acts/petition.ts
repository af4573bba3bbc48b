// What is asked of the circle about a run, and the rules by which each request moves its matter on.
import { sameBytes } from '../bytes.ts';
import { charterOf } from '../charter.ts';
import { type Infer, union } from '../codec.ts';
import { hashManifest, signedHeader, type SignedHeader, verifyHeader } from '../manifest.ts';
import { unlessInvalid } from '../protocol-error.ts';
import { type Refusal, refuse } from '../refusal.ts';
import type { Roster } from '../roster.ts';
import { endorsements } from '../signature.ts';
import { type Act, type ActOf, matterOf, optionalAct } from './act.ts';
import { refusalToAmend, type SignedAmendment, signedAmendment } from './amendment.ts';
import { ballot, count, emptyTally, isPastDeadline, isSoundGrant, lapse, response } from './ballot.ts';
import { cancellation, refusalToCancel } from './cancellation.ts';
import { claimErrand, errand, errandClaim, errandResult, finishErrand } from './errand.ts';
import type { RunRef } from './remark.ts';

/** `amended` counts only where it is from before this circle's Autobase, which knows every later one. */
const manifestFields = { signed: signedHeader, amended: optionalAct };

export const petition = union('petition', {
  ballot: { ballot },
  response: { ballot, response },
  lapse: { ballot, attestations: endorsements },
  errand: { errand },
  claim: { errand, claim: errandClaim },
  result: { errand, result: errandResult },
  cancellation: { ...manifestFields, cancellation },
  amendment: { ...manifestFields, amendment: signedAmendment },
});
export type Petition = Infer<typeof petition>;
export type PetitionOf<T extends Petition['type']> = Extract<Petition, { type: T }>;

export type Ruled = { act: Act } | { refused: Refusal };

export const runRefOf = ({ header }: SignedHeader): RunRef => ({
  runId: header.runId,
  manifestHash: hashManifest(header),
});

/** Where the petition's matter stands if nothing has been asked about it before. */
function openingOf(asked: Petition): Act {
  if ('ballot' in asked) return { type: 'ballot', ...emptyTally(asked.ballot) };
  if ('errand' in asked) return { type: 'errand', errand: asked.errand, claim: null, result: null };
  if (asked.type === 'cancellation') return { type: 'cancellation', ...asked.cancellation };
  return { type: 'terms', run: runRefOf(asked.signed), chain: [] };
}

export const matterIn = (asked: Petition): string => matterOf(openingOf(asked));

export interface Standing {
  /** The last act on the petition's matter. */
  known: Act | undefined;
  /** The amendments of its run. */
  chain: SignedAmendment[];
  roster: Roster;
}

/** Returns `known` itself for a petition that has been granted before, so that every one is safe to repeat. */
export function rule(asked: Petition, standing: Standing): Ruled {
  const before = standing.known ?? openingOf(asked);
  if ('ballot' in asked) return ruleOnBallot(asked, before as ActOf<'ballot'>, standing.roster);
  if ('errand' in asked) return ruleOnErrand(asked, before as ActOf<'errand'>, standing.roster);
  const isAuthentic = unlessInvalid(() => (verifyHeader(asked.signed), true));
  if (!isAuthentic) return refuse('SIGNATURE_INVALID', 'The manifest is not signed by its executor.');
  return asked.type === 'cancellation'
    ? ruleOnCancellation(asked, standing)
    : ruleOnAmendment(asked, standing);
}

/** For whoever is about to append a petition. The reducer has no clock, so a lapse may be ordered well after its time. */
export function refusalIfLate(
  asked: Petition,
  known: Act | undefined,
  wallMs: number,
): { refused: Refusal } | undefined {
  if (asked.type !== 'response' || !isPastDeadline(asked.ballot, wallMs)) return undefined;
  const { signer } = asked.response;
  const isRepeat = known?.type === 'ballot' && known.responses.some((each) => sameBytes(each.signer, signer));
  return isRepeat ? undefined : refuse('APPROVAL_CLOSED', 'Its deadline has passed.');
}

function ruleOnBallot(
  asked: PetitionOf<'ballot' | 'response' | 'lapse'>,
  before: ActOf<'ballot'>,
  roster: Roster,
): Ruled {
  if (!isSoundGrant(asked.ballot.grant))
    return refuse('REQUEST_INVALID', 'The quorum must be from one to the number of respondents.');
  if (asked.type === 'ballot') return { act: before };
  const counted =
    asked.type === 'response' ? count(before, asked.response) : lapse(before, asked.attestations, roster);
  if ('refused' in counted) return counted;
  return { act: counted.tally === before ? before : { type: 'ballot', ...counted.tally } };
}

function ruleOnErrand(
  asked: PetitionOf<'errand' | 'claim' | 'result'>,
  before: ActOf<'errand'>,
  { members }: Roster,
): Ruled {
  if (asked.type === 'errand') return { act: before };
  const advanced =
    asked.type === 'claim'
      ? claimErrand(before, asked.claim, members)
      : finishErrand(before, asked.result, members);
  if ('refused' in advanced) return advanced;
  return { act: advanced.progress === before ? before : { type: 'errand', ...advanced.progress } };
}

function ruleOnCancellation(asked: PetitionOf<'cancellation'>, { known, chain, roster }: Standing): Ruled {
  const [run, named] = [runRefOf(asked.signed), asked.cancellation.run];
  if (run.runId !== named.runId || !sameBytes(run.manifestHash, named.manifestHash))
    return refuse('SIGNATURE_INVALID', 'The cancellation was not signed for this run.');
  const charter = charterOf(asked.signed.header, chain.at(-1)?.amendment.terms);
  return refusalToCancel(asked.cancellation, charter, roster.members) ?? { act: known ?? openingOf(asked) };
}

function ruleOnAmendment({ signed, amendment: next }: PetitionOf<'amendment'>, standing: Standing): Ruled {
  const { known, chain, roster } = standing;
  const run = runRefOf(signed);
  const isRepeat = chain.some(({ signatures }) =>
    signatures.some((given) =>
      next.signatures.some(({ signature }) => sameBytes(signature, given.signature)),
    ),
  );
  if (known && isRepeat) return { act: known };
  const refusal = refusalToAmend({ run, header: signed.header }, chain, next, roster.members);
  return refusal ?? { act: { type: 'terms', run, chain: [...chain, next] } };
}
