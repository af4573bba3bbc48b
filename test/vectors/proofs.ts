import { toHex } from '../../core/protocol/bytes.ts';
import { encode } from '../../core/protocol/codec.ts';
import { OFFER, type Offer, signedOffer } from '../../core/protocol/custody/offer.ts';
import { entry, type Operation } from '../../core/protocol/entry.ts';
import { ROSTER, type Roster, rosterChain } from '../../core/protocol/roster.ts';
import type { KeyPair } from '../../core/protocol/signature.ts';
import { cut, departureOf, relation } from '../../core/protocol/tree.ts';
import { blindpeerSettings, offerIn } from '../../roles/blindpeer/config.ts';
import { ANN, BOB, certified, GRANT, MANIFEST, response, ruleOn } from '../core/protocol/acts/matters.ts';
import {
  CIRCLE,
  cutOf,
  endorse,
  LEADER,
  relate,
  rosterOf,
  SHARED,
  WITNESSES,
} from '../core/protocol/circle.ts';
import { op, stamped } from '../core/protocol/samples.ts';

/** Each letter of a history is one block. */
function relationOf(other: string, chosen: string, proof = relate(other, chosen)) {
  return {
    name: `"${other}" to "${chosen}"`,
    other: toHex(encode(cut, cutOf(other))),
    chosen: toHex(encode(cut, cutOf(chosen))),
    proof: toHex(encode(relation, proof)),
  };
}

const proven = (other: string, chosen: string) => ({
  ...relationOf(other, chosen),
  departure: departureOf(cutOf(other), cutOf(chosen), relate(other, chosen)),
});

const signed = (roster: Roster, by: KeyPair) => ({ roster, signatures: endorse(ROSTER, roster, [by]) });

const grownBy = (signer: KeyPair) => ({
  circle: toHex(CIRCLE),
  chain: toHex(encode(rosterChain, [signed(rosterOf(1, 0), LEADER), signed(rosterOf(2, 1), signer)])),
});

function offered(changes: Partial<Offer>, signer = LEADER) {
  const offer = { ...offerIn(blindpeerSettings.parse({ price: 250 }), LEADER.publicKey), ...changes };
  return toHex(encode(signedOffer, { offer, signature: OFFER.sign(offer, signer) }));
}

function approvedBy(...respondents: KeyPair[]) {
  const tally = { ...ruleOn(respondents.map((by) => response(by))).act, outcome: 'granted' };
  const ops = [
    { ...op.hook('hook'), grant: GRANT },
    { ...op.receive('hook'), payload: null, act: certified(tally) },
  ] as Operation[];
  return {
    chain: toHex(encode(rosterChain, [signed(SHARED, LEADER)])),
    entries: stamped(op.start(MANIFEST), ...ops).map((each) => toHex(encode(entry, each))),
  };
}

export const proofs = () => ({
  relations: [
    proven('', 'a'),
    proven('abc', 'abcdefg'),
    proven('abcde', 'abc'),
    proven('abcxy', 'abcdefg'),
    { ...relationOf('abx', 'abcd', relate('abc', 'abcd')), error: 'PROOF_INVALID' },
  ],
  rosters: [
    { name: 'a second witness that the first admits', ...grownBy(WITNESSES[0]) },
    { name: 'a second witness that the founder admits', ...grownBy(LEADER), error: 'CERTIFICATE_INVALID' },
  ],
  assents: [
    { name: 'two signatures of the two that it needs', ...approvedBy(ANN, BOB) },
    {
      name: 'one signature, though the witnesses certify a grant',
      ...approvedBy(ANN),
      error: 'ASSENT_MISSING',
    },
  ],
  offers: [
    { name: 'terms within the limits', offer: offered({}) },
    { name: 'the signature of another key', offer: offered({}, WITNESSES[0]), error: 'SIGNATURE_INVALID' },
    { name: 'no challenges', offer: offered({ challenges: 0 }), error: 'CONTRACT_INVALID' },
  ],
});
