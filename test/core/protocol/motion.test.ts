import { describe, expect, it } from 'vitest';
import { drawRotation, shareIn } from '../../../core/keys/rotation.ts';
import { sameBytes } from '../../../core/protocol/bytes.ts';
import {
  CAUGHT_UP,
  type Motion,
  MOTION,
  reduceBarrier,
  reduceMotion,
} from '../../../core/protocol/motion.ts';
import { isSilenced, keysOf, type Roster, witnessSetOf } from '../../../core/protocol/roster.ts';
import type { KeyPair } from '../../../core/protocol/signature.ts';
import { CIRCLE, endorse, LEADER, rosterOf, SHARED, STANDBY, STRANGER, THREE, WITNESSES } from './circle.ts';

const [FIRST, SECOND, THIRD] = WITNESSES;

function move(roster: Roster, change: Partial<Motion>, by: KeyPair[]): any {
  const motion = {
    circle: CIRCLE,
    version: roster.version,
    removes: null,
    rotation: null,
    admits: null,
    ...change,
  };
  return reduceMotion(roster, { motion, signatures: endorse(MOTION, motion, by) });
}
const barrier = (roster: Roster, by: KeyPair[], over = roster) =>
  reduceBarrier(roster, endorse(CAUGHT_UP, witnessSetOf(over), by));

describe('the removal of a witness', () => {
  const removal = { removes: THIRD.publicKey };
  const leaving: Roster = move(THREE, removal, [FIRST]).roster;

  it('changes the witness set at once, and the members only at the barrier', () => {
    expect(keysOf(leaving, 'witness')).toHaveLength(3);
    expect(witnessSetOf(leaving)).not.toEqual(witnessSetOf(THREE));
    const after = barrier(leaving, [FIRST, SECOND])!;
    expect(after).toMatchObject({ version: 2, leaver: null, former: [{ key: THIRD.publicKey }] });
    expect(keysOf(after, 'witness')).toHaveLength(2);
  });

  it('needs a majority of those who stay to have copied under that set', () => {
    expect(barrier(leaving, [FIRST])).toBeUndefined();
    expect(barrier(leaving, [FIRST, THIRD])).toBeUndefined();
    expect(barrier(leaving, [FIRST, SECOND], THREE)).toBeUndefined();
  });

  it('takes the vote of a leaver from an odd set only', () => {
    const ofFour = move(rosterOf(4), removal, [FIRST]).roster;
    expect([leaving, ofFour].map((roster) => isSilenced(roster, THIRD.publicKey))).toEqual([true, false]);
  });

  it.each([
    ['while another leaves', leaving, { removes: FIRST.publicKey }, [LEADER], 'CONFLICT'],
    ['while another joins', { ...THREE, newcomer: FIRST.publicKey }, removal, [LEADER], 'CONFLICT'],
    ['for an earlier roster', { ...THREE, version: 1 }, { ...removal, version: 0 }, [LEADER], 'CONFLICT'],
    ['of the last', rosterOf(1), { removes: FIRST.publicKey }, [LEADER], 'REQUEST_INVALID'],
    ['by a stranger', THREE, removal, [STRANGER], 'NOT_AUTHORIZED'],
    ['by nobody', THREE, removal, [], 'QUORUM_SHORT'],
    [
      'by one of two parties, however many of its members sign',
      SHARED,
      removal,
      [LEADER, FIRST],
      'QUORUM_SHORT',
    ],
  ])('is refused %s', (_, roster, change, by, code) =>
    expect(move(roster, change, by).refused?.code).toBe(code),
  );

  it('passes with both of two parties', () =>
    expect(move(SHARED, removal, [LEADER, STANDBY])).toHaveProperty('roster'));
});

describe("a newcomer's word that it has caught up", () => {
  const joining = { ...THREE, newcomer: THIRD.publicKey };

  it('ends its admission, and begins the leaving of the witness that it replaces', () => {
    expect(barrier(joining, [THIRD])).toEqual({ ...THREE, version: 1 });
    expect(barrier({ ...joining, replaced: FIRST.publicKey }, [THIRD])).toEqual({
      ...THREE,
      version: 1,
      leaver: FIRST.publicKey,
    });
  });

  it('counts only once, from the newcomer, and for this witness set', () => {
    expect(barrier(THREE, [THIRD])).toBeUndefined();
    expect(barrier(THREE, [])).toBeUndefined();
    expect(barrier(joining, [FIRST])).toBeUndefined();
    expect(barrier(joining, [THIRD], rosterOf(4))).toBeUndefined();
  });
});

describe('the removal of an executor', () => {
  const removal = { removes: STANDBY.publicKey, rotation: drawRotation(THREE, STANDBY.publicKey) };

  it('begins a generation whose secret only the executors that stay can open', () => {
    const { roster } = move(THREE, removal, [LEADER]);
    expect(roster.generation).toBe(1);
    expect([LEADER, STANDBY, FIRST].map((member) => shareIn(roster, member)?.length)).toEqual([
      32,
      undefined,
      undefined,
    ]);
    expect(roster.members.some(({ key }: any) => sameBytes(key, STANDBY.publicKey))).toBe(false);
  });

  it.each([
    ['without new keys', { ...removal, rotation: null }, [LEADER]],
    [
      'with new keys for the removed one too',
      { ...removal, rotation: drawRotation(THREE, STRANGER.publicKey) },
      [LEADER],
    ],
    ['with keys that the removed one drew', removal, [STANDBY]],
  ])('is refused %s', (_, change, by) =>
    expect(move(THREE, change, by).refused?.reason).toContain('needs new keys'),
  );

  it("is not one party's to decide for another", () =>
    expect(move(SHARED, removal, [LEADER]).refused?.code).toBe('QUORUM_SHORT'));
});
