import { describe, expect, it } from 'vitest';
import { toHex } from '../../../core/protocol/bytes.ts';
import { encode } from '../../../core/protocol/codec.ts';
import {
  ackThreshold,
  finalityQuorum,
  MAX_WITNESSES,
  ROSTER,
  type Roster,
  rosterChain,
  verifyRosters,
  witnessSetOf,
} from '../../../core/protocol/roster.ts';
import { CIRCLE, endorse, LEADER, rosterOf, STANDBY, THREE, WITNESSES } from './circle.ts';
import { coded } from './coded.ts';

describe('the thresholds', () => {
  const sizes = Array.from({ length: MAX_WITNESSES }, (_, i) => i + 1);

  it('are the smallest at which a certificate meets every quorum, and any other in an honest signer', () => {
    for (const witnesses of sizes) {
      for (const faulty of [0, 1, 2]) {
        const isEnough = (signers: number) =>
          signers + finalityQuorum(witnesses) > witnesses && 2 * signers - witnesses > faulty;
        const threshold = ackThreshold(witnesses, faulty);
        expect([isEnough(threshold - 1), isEnough(threshold)]).toEqual([false, true]);
      }
    }
  });

  it('make a quorum of a bare majority', () => {
    expect([1, 2, 3, 4, 5].map(finalityQuorum)).toEqual([1, 2, 2, 3, 3]);
  });
});

it('names a witness set by its witnesses and its circle alone', () => {
  const nameOf = (roster: Roster) => toHex(witnessSetOf(roster));
  const members = THREE.members.filter(({ role }) => role === 'witness');
  expect(nameOf({ ...THREE, version: 7, members })).toBe(nameOf(THREE));
  expect(nameOf(rosterOf(4))).not.toBe(nameOf(THREE));
  expect(nameOf({ ...THREE, founder: STANDBY.publicKey })).not.toBe(nameOf(THREE));
});

describe('a chain of rosters', () => {
  const signed = (roster: Roster, ...by: (typeof LEADER)[]) => ({
    roster,
    signatures: endorse(ROSTER, roster, by),
  });
  const [first, second, third] = WITNESSES;
  const grown = [
    signed(rosterOf(0, 0), LEADER),
    signed(rosterOf(1, 1), LEADER),
    signed(rosterOf(2, 2), first),
    signed(rosterOf(3, 3), first, second),
  ];

  it('verifies from the id of the circle, as authority passes from the founder to the witnesses', () => {
    expect(() => verifyRosters(CIRCLE, grown)).not.toThrow();
  });

  it("is refused if it is another founder's", () => {
    const other = [signed({ ...rosterOf(0, 0), founder: STANDBY.publicKey }, STANDBY)];
    expect(() => verifyRosters(CIRCLE, other)).toThrow(coded('CERTIFICATE_INVALID', 'Roster 0'));
  });

  it.each([
    ['a first roster that the founder did not sign', 0, signed(rosterOf(0, 0), STANDBY)],
    ["the founder's word once there is a witness", 2, signed(rosterOf(2, 2), LEADER)],
    ['half of the witnesses', 3, signed(rosterOf(3, 3), first)],
    ['a witness voting itself in', 3, signed(rosterOf(3, 3), first, third)],
    ['a version out of turn', 3, signed(rosterOf(3, 4), first, second)],
    ['a roster changed after signing', 3, { ...grown[3], roster: rosterOf(4, 3) }],
  ])('is refused with %s', (_, version, link) => {
    expect(() => verifyRosters(CIRCLE, grown.with(version, link))).toThrow(
      coded('CERTIFICATE_INVALID', `Roster ${version}`),
    );
  });

  it('cannot carry one signature twice', () => {
    const twice = signed(rosterOf(3, 3), first, first);
    expect(() => encode(rosterChain, [twice])).toThrow(coded('ENCODING_INVALID'));
  });
});
