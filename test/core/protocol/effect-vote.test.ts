import fc from 'fast-check';
import { expect, it } from 'vitest';
import { type Dossier, openDossier } from '../../../core/protocol/dossier.ts';
import {
  doubtClaim,
  grantClaim,
  mergeClaims,
  releaseClaim,
  tally,
  UNCLAIMED,
  verdictOn,
} from '../../../core/protocol/effect-vote.ts';
import { certify, handoff, LEADER, SIGNED, STANDBY, successionAt } from './circle.ts';

const first = openDossier({ signed: SIGNED, last: null, keyring: null, amended: null });
const second = { ...first, last: certify(successionAt('a')) };
const attempt = (n: number) => new Uint8Array(16).fill(n + 1);

it.each<[string, Dossier | undefined, number, number, typeof LEADER, string]>([
  ['the leader of an open epoch', first, -1, 0, LEADER, 'affirmed'],
  ['its successor', second, 0, 1, STANDBY, 'affirmed'],
  ['the leader of a sealed epoch', { ...first, sealed: handoff() }, -1, 0, LEADER, 'fenced'],
  ['the leader of an earlier epoch', second, -1, 0, LEADER, 'fenced'],
  ['the leader of an epoch that closed before this witness came', first, 0, 0, LEADER, 'fenced'],
  ['a standby', first, -1, 0, STANDBY, 'other'],
  ['the deposed leader, naming the new epoch', second, 0, 1, LEADER, 'other'],
  ['a successor that it has not heard of', { ...first, sealed: handoff() }, 0, 1, STANDBY, 'unknown'],
  ['a run that it has not heard of', undefined, -1, 0, LEADER, 'unknown'],
  ['a run on which it abstains', { ...first, abstains: true }, -1, 0, LEADER, 'unknown'],
  [
    'a run that has ended',
    { ...first, ending: { length: 1, signature: new Uint8Array(64) } },
    -1,
    0,
    LEADER,
    'ended',
  ],
])('a witness judges %s', (_, known, lastClosed, epoch, { publicKey: executor }, verdict) => {
  expect(verdictOn(known, lastClosed, { runId: SIGNED.header.runId, epoch, executor })).toBe(verdict);
});

it.each([
  ['affirmed affirmed', 3, 'affirmed'],
  ['affirmed affirmed', 4, 'unknown'],
  ['affirmed unknown unknown', 3, 'unknown'],
  ['affirmed affirmed fenced', 3, 'fenced'],
  ['affirmed affirmed other', 3, 'affirmed'],
  ['affirmed other', 3, 'unknown'],
  ['affirmed other other', 3, 'fenced'],
  ['affirmed ended', 3, 'ended'],
])('tallies "%s" of %i as %s', (verdicts, voters, outcome) => {
  expect(tally(verdicts.split(' ') as never, voters)).toBe(outcome);
});

it('lets no late release undo a newer claim, and no late claim outlive its release', () => {
  const held = grantClaim(
    releaseClaim(grantClaim(UNCLAIMED, attempt(0)).store, [attempt(0)]),
    attempt(1),
  ).store;
  expect(releaseClaim(held, [attempt(0)]).holders).toEqual([attempt(1)]);
  expect(grantClaim(releaseClaim(UNCLAIMED, [attempt(0)]), attempt(0))).toMatchObject({
    isGranted: false,
    store: { holders: [] },
  });
});

it('keeps a doubted key from every attempt, even once its holder has released it', () => {
  const held = releaseClaim(doubtClaim(grantClaim(UNCLAIMED, attempt(0)).store), [attempt(0)]);
  expect(grantClaim(held, attempt(1)).isGranted).toBe(false);
});

it('fires an effect once at most, however messages are lost, repeated or delayed, and while a witness joins', () => {
  const step = fc.tuple(
    fc.constantFrom('claim', 'claim', 'claim', 'give up', 'release', 'join'),
    fc.nat(2),
    fc.nat(3),
  );
  let schedulesThatFired = 0;
  fc.assert(
    fc.property(fc.array(step, { minLength: 10, maxLength: 60 }), (steps) => {
      const witnesses = [UNCLAIMED, UNCLAIMED, UNCLAIMED];
      const attempts = [0, 1, 2].map(() => ({ grants: new Set<number>(), state: 'claiming' }));
      for (const [action, who, at] of steps) {
        const mine = attempts[who]!;
        if (action === 'join' && witnesses.length === 3) {
          witnesses.push(mergeClaims(witnesses[at % 3]!, witnesses[(at + 1) % 3]!));
          for (const each of attempts) each.grants.clear();
        } else if (action === 'give up' && mine.state === 'claiming') mine.state = 'gave up';
        else if (action === 'release' && mine.state === 'gave up' && witnesses[at])
          witnesses[at] = releaseClaim(witnesses[at], [attempt(who)]);
        else if (action === 'claim' && witnesses[at]) {
          const { store, isGranted } = grantClaim(witnesses[at], attempt(who));
          witnesses[at] = store;
          if (isGranted && mine.state === 'claiming' && mine.grants.add(at).size > witnesses.length / 2)
            mine.state = 'fired';
        }
      }
      const fired = attempts.filter(({ state }) => state === 'fired').length;
      schedulesThatFired += fired;
      expect(fired).toBeLessThanOrEqual(1);
    }),
    { numRuns: 3000 },
  );
  expect(schedulesThatFired).toBeGreaterThan(100);
});
