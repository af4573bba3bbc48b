import { describe, expect, it } from 'vitest';
import {
  acknowledge,
  admit,
  assertTrackOf,
  type Credentials,
  ENDING,
  KEYRING,
  NEXT_TIMER,
  sealOn,
  tenureIn,
  timerOwedIn,
  WARRANT,
  withEnding,
  withTimerNote,
} from '../../../core/protocol/dossier.ts';
import { MAX_STREAMS_PER_EPOCH, tenureOf } from '../../../core/protocol/epoch.ts';
import { ROSTER } from '../../../core/protocol/roster.ts';
import * as at from './circle.ts';
import {
  CHAIN,
  EPOCH,
  handoff,
  headAt,
  LEADER,
  RIVAL,
  SIGNED,
  STANDBY,
  STRANGER,
  THREE,
  WITNESSES,
} from './circle.ts';
import { coded } from './coded.ts';
import { filled } from './samples.ts';

function keyringOf(epoch = EPOCH, by = LEADER, erased = false) {
  const keys = { epoch, erased, probe: LEADER.publicKey, wraps: [] };
  return { keys, signer: by.publicKey, signature: KEYRING.sign(keys, by) };
}

const FIRST: Credentials = { signed: SIGNED, last: null, keyring: keyringOf(), amended: null };
const SECOND: Credentials = {
  signed: SIGNED,
  last: at.certify(at.successionAt('ab')),
  keyring: null,
  amended: null,
};
const OF_RIVAL: Credentials = { signed: RIVAL, last: null, keyring: null, amended: null };

const journal = (history: string) => ({ head: headAt(history), warrant: null });
function stream(epoch = EPOCH, by = LEADER) {
  const warrant = WARRANT.sign({ epoch, signer: at.STREAM.publicKey }, by);
  return { head: headAt('s', at.STREAM), warrant };
}

const fresh = admit(undefined, FIRST, CHAIN);
const voted = acknowledge(fresh, journal('ab'), 'extends').store;
const sealed = sealOn(voted, handoff(), THREE)!;

describe('being shown a run', () => {
  it('stays with the first header, and with the later epoch', () => {
    expect(admit(voted, OF_RIVAL, CHAIN)).toBe(voted);
    const later = admit(voted, SECOND, CHAIN);
    expect(admit(later, FIRST, CHAIN)).toBe(later);
  });

  it('keeps its votes and its seal when shown the same epoch again', () => {
    expect(admit(sealed, FIRST, CHAIN)).toBe(sealed);
  });

  it('starts a certified epoch with no votes and no seal, and the old keys until new ones come', () => {
    expect(admit(sealed, SECOND, CHAIN)).toMatchObject({
      last: SECOND.last,
      tracks: [],
      sealed: null,
      keyring: FIRST.keyring,
    });
  });

  it("gives up a header, with its keys, for its rival's certified succession", () => {
    const last = at.certify(at.successionAt('', { closes: tenureOf(RIVAL.header, null).id }));
    expect(admit(voted, { ...OF_RIVAL, last }, CHAIN)).toMatchObject({ signed: RIVAL, keyring: null });
  });

  it('still believes a succession that was signed before the circle grew', () => {
    const roster = at.rosterOf(4, 1);
    const chain = [...CHAIN, { roster, signatures: at.endorse(ROSTER, roster, WITNESSES.slice(0, 2)) }];
    expect(tenureIn(admit(undefined, SECOND, chain)).id.epoch).toBe(1);
  });

  it.each<[string, Partial<Credentials>, string]>([
    ['a forged header', { signed: { ...SIGNED, signature: RIVAL.signature } }, 'SIGNATURE_INVALID'],
    ["a stranger's run", { signed: at.headerOf({}, STRANGER) }, 'MANIFEST_INVALID'],
    ["another header's succession", { signed: RIVAL, last: SECOND.last }, 'MANIFEST_INVALID'],
    [
      'a succession that one witness signed',
      { last: at.certify(at.successionAt('a'), [WITNESSES[0]]) },
      'CERTIFICATE_INVALID',
    ],
    [
      'a succession under a witness set that never was',
      { last: at.certify(at.successionAt('a'), [WITNESSES[0]], at.rosterOf(1)) },
      'CERTIFICATE_INVALID',
    ],
    [
      "keys from an executor that is not the epoch's",
      { keyring: keyringOf(EPOCH, STANDBY) },
      'SIGNATURE_INVALID',
    ],
    [
      'keys that were changed',
      { keyring: { ...keyringOf(), keys: keyringOf(EPOCH, LEADER, true).keys } },
      'SIGNATURE_INVALID',
    ],
    ['keys of an epoch yet to come', { keyring: keyringOf({ ...EPOCH, epoch: 1 }) }, 'SIGNATURE_INVALID'],
  ])('refuses %s', (_, changes, code) => {
    expect(() => admit(undefined, { ...FIRST, ...changes }, CHAIN)).toThrow(coded(code));
  });

  it('never takes back keys that have been erased', () => {
    const erased = admit(voted, { ...FIRST, keyring: keyringOf(EPOCH, LEADER, true) }, CHAIN);
    expect(admit(erased, FIRST, CHAIN).keyring!.keys.erased).toBe(true);
  });
});

describe('a vote', () => {
  it("moves on to a head that extends the last, and leaves other cores' alone", () => {
    const both = acknowledge(voted, stream(), 'extends').store;
    const { store, refused } = acknowledge(both, journal('abc'), 'extends');
    expect([refused, store.tracks.map(({ head }) => head.length).sort()]).toEqual([undefined, [1, 3]]);
  });

  it('is given for an earlier head without forgetting the later', () => {
    expect(acknowledge(voted, journal('a'), 'precedes')).toEqual({ store: voted });
  });

  it('is refused for a head that conflicts', () => {
    expect(acknowledge(voted, journal('axy'), 'conflicts')).toEqual({ store: voted, refused: 'conflict' });
  });

  it.each(['extends', 'precedes'] as const)(
    'is refused once sealed or abstaining, for a head that %s',
    (lineage) => {
      for (const store of [sealed, { ...voted, abstains: true }])
        expect(acknowledge(store, journal('abc'), lineage)).toEqual({ store, refused: 'sealed' });
    },
  );

  it("is refused until the epoch's own keys are here", () => {
    for (const store of [{ ...fresh, keyring: null }, admit(voted, SECOND, CHAIN)])
      expect(acknowledge(store, journal('a'), 'extends')).toEqual({ store, refused: 'keyless' });
  });
});

describe('a core of the epoch', () => {
  it('is the journal, or a stream that the executor vouches for', () => {
    for (const track of [journal('a'), stream()]) expect(() => assertTrackOf(fresh, track)).not.toThrow();
  });

  it.each([
    ['no warrant', { ...stream(), warrant: null }],
    ["another executor's warrant", stream(EPOCH, STANDBY)],
    ["another epoch's warrant", stream({ ...EPOCH, epoch: 1 })],
    ['a warrant that makes the journal pass for a stream', { ...journal('a'), warrant: filled(1, 64) }],
  ])('is refused with %s', (_, track) => {
    expect(() => assertTrackOf(fresh, track)).toThrow(coded('SIGNATURE_INVALID'));
  });

  it('is refused beyond the limit on streams', () => {
    const tracks = Array(MAX_STREAMS_PER_EPOCH).fill({ head: headAt('s', STRANGER), warrant: filled(1, 64) });
    expect(() => assertTrackOf({ ...fresh, tracks }, stream())).toThrow(coded('ENCODING_INVALID', 'streams'));
  });
});

describe('an ending', () => {
  const endingAt = (length: number, by = LEADER) => ({
    length,
    signature: ENDING.sign({ epoch: EPOCH, length }, by),
  });

  it('is taken only once its blocks are here', () => {
    expect(withEnding(voted, endingAt(3)).ending).toBeNull();
    expect(withEnding(voted, endingAt(2)).ending).toEqual(endingAt(2));
  });

  it("is refused unless it is the executor's word", () => {
    expect(() => withEnding(voted, endingAt(2, STANDBY))).toThrow(coded('SIGNATURE_INVALID'));
  });
});

describe('a seal', () => {
  it('needs a basis for this epoch', () => {
    expect(sealOn(voted, handoff(EPOCH, STANDBY), THREE)).toBeUndefined();
    expect(sealOn(admit(voted, SECOND, CHAIN), handoff(), THREE)).toBeUndefined();
  });

  it('keeps the votes, and its first basis', () => {
    expect(sealOn(sealed, at.timeout(), THREE)).toEqual({ ...voted, sealed: handoff() });
  });
});

describe('the note of the next timer', () => {
  const timerAt = (dueAtMs: number) => ({ dueAtMs, handle: new Uint8Array(16) });
  function note(length: number, dueAtMs: number | null, epoch = EPOCH, by = LEADER) {
    const next = { epoch, length, timer: dueAtMs === null ? null : timerAt(dueAtMs) };
    return { next, signer: by.publicKey, signature: NEXT_TIMER.sign(next, by) };
  }
  const owing = withTimerNote(voted, note(1, 500), CHAIN);

  it('is replaced only by one for more blocks, once those are held', () => {
    expect(timerOwedIn(owing)).toEqual(timerAt(500));
    expect(withTimerNote(owing, note(1, 900), CHAIN)).toBe(owing);
    expect(withTimerNote(owing, note(3, 900), CHAIN)).toBe(owing);
    expect(timerOwedIn(withTimerNote(owing, note(2, null), CHAIN))).toBeNull();
  });

  it('is taken from nobody but the leader', () => {
    const forged = coded('SIGNATURE_INVALID');
    expect(() => withTimerNote(voted, note(2, 1, EPOCH, STANDBY), CHAIN)).toThrow(forged);
    expect(() => withTimerNote(voted, note(2, 1, { ...EPOCH, epoch: 1 }), CHAIN)).toThrow(forged);
    expect(() => withTimerNote(voted, { ...note(2, 1), next: note(2, 0).next }, CHAIN)).toThrow(forged);
  });

  it('binds a successor until it gives its own', () => {
    const inherited = admit(owing, SECOND, CHAIN);
    expect(timerOwedIn(inherited)).toEqual(timerAt(500));
    const halted = withTimerNote(inherited, note(0, null, tenureIn(SECOND).id, STANDBY), CHAIN);
    expect(timerOwedIn(withTimerNote(halted, note(2, 500), CHAIN))).toBeNull();
  });
});
