import { describe, expect, it } from 'vitest';
import { isBorneOut } from '../../../../core/protocol/acts/ballot.ts';
import { type Petition, refusalIfLate } from '../../../../core/protocol/acts/petition.ts';
import { LEADER, memberOf, SHARED, STANDBY, STRANGER, WITNESSES } from '../circle.ts';
import { filled } from '../samples.ts';
import {
  amendment,
  ANN,
  BALLOT,
  BOB,
  cancellation,
  claim,
  CY,
  lapse,
  MANIFEST,
  response,
  result,
  ruleOn,
  RUN,
} from './matters.ts';

const lastRefusal = (...petitions: Petition[]) => ruleOn(petitions).refusals.at(-1);
const ordersOf = <T>(items: T[]): T[][] =>
  items.length === 0
    ? [[]]
    : items.flatMap((first, at) => ordersOf(items.toSpliced(at, 1)).map((rest) => [first, ...rest]));

describe('a ballot', () => {
  const against = { approves: false };

  it.each([
    [null, [response(ANN), response(BOB, against)]],
    ['granted', [response(ANN), response(BOB, against), response(CY)]],
    ['rejected', [response(ANN, against), response(BOB, against)]],
    ['expired', [response(ANN), lapse()]],
  ])('comes to %s', (outcome, petitions) => expect(ruleOn(petitions).act.outcome).toBe(outcome));

  it.each([
    ['an ungranted key', [response(STRANGER)], 'NOT_AUTHORIZED'],
    ['a second response', [response(ANN), response(ANN, { nonce: 1 })], 'ALREADY_RESPONDED'],
    [
      'one for another hook',
      [response(ANN, { signedFor: { ...BALLOT, hookId: 'other' } })],
      'SIGNATURE_INVALID',
    ],
    [
      'one for another matter',
      [response(ANN, { signedFor: { ...BALLOT, matter: filled(0) } })],
      'SIGNATURE_INVALID',
    ],
    [
      'one for another run',
      [response(ANN, { signedFor: { ...BALLOT, run: { ...RUN, manifestHash: filled(0) } } })],
      'SIGNATURE_INVALID',
    ],
    ['one after the decision', [response(ANN), response(BOB), response(CY)], 'APPROVAL_CLOSED'],
    ["a lapse on one witness's clock", [lapse([WITNESSES[0]])], 'QUORUM_SHORT'],
  ])('refuses %s', (_, petitions, code) => expect(lastRefusal(...petitions)).toBe(code));

  it('takes a response that is sent again for the same one, even after the deadline', () => {
    const { act, refusals } = ruleOn([response(ANN), response(ANN)]);
    expect([act.responses.length, refusals]).toEqual([1, [undefined, undefined]]);
    expect(refusalIfLate(response(ANN), act, 1000)).toBeUndefined();
    expect(refusalIfLate(response(BOB), act, 999)).toBeUndefined();
    expect(refusalIfLate(response(BOB), act, 1000)?.refused.code).toBe('APPROVAL_CLOSED');
  });

  it('is granted exactly when a quorum is ordered before the lapse, and the signatures bear that out', () => {
    for (const order of ordersOf<Petition>([response(ANN), response(BOB), response(CY), lapse()])) {
      const { act, refusals } = ruleOn(order);
      expect(act.outcome).toBe(order.findIndex(({ type }) => type === 'lapse') >= 2 ? 'granted' : 'expired');
      expect(act.responses).toHaveLength(3 - refusals.filter(Boolean).length);
      expect(isBorneOut(act)).toBe(true);
    }
  });
});

describe('an errand', () => {
  const members = [...SHARED.members, memberOf(CY.publicKey, 'spare', 'executor', 'supplier')];
  const refusals = (...petitions: Petition[]) =>
    ruleOn(petitions, { ...SHARED, members }).refusals.map((code) => code ?? 'ok');

  it("is claimed and ended only by its owner's executors", () => {
    expect(refusals(claim(1, LEADER), claim(1), result(LEADER), result())).toEqual([
      'NOT_AUTHORIZED',
      'ok',
      'NOT_AUTHORIZED',
      'ok',
    ]);
  });

  it('gives each attempt to one executor, and the last word to the latest', () => {
    expect(refusals(result(), claim(1), claim(1, CY), claim(2, CY), result(), result(CY), claim(3))).toEqual([
      'CONFLICT',
      'ok',
      'CONFLICT',
      'ok',
      'CONFLICT',
      'ok',
      'CONFLICT',
    ]);
  });
});

it.each([
  ["the starter's executor", cancellation(LEADER), undefined],
  ['a key that the run names', cancellation(ANN), undefined],
  ["another participant's executor", cancellation(STANDBY), 'NOT_AUTHORIZED'],
  ["the starter's witness", cancellation(WITNESSES[0]), 'NOT_AUTHORIZED'],
  ['a named key, for another run', cancellation(ANN, { ...RUN, runId: 'other' }), 'SIGNATURE_INVALID'],
])('rules on a cancellation by %s', (_, asked, code) => expect(lastRefusal(asked)).toBe(code));

describe('an amendment', () => {
  const { policy } = MANIFEST.header;
  const alone = { participants: ['main'], policy: { ...policy, amendmentQuorum: 1 } };

  it('is judged under the terms that it replaces', () => {
    const first = amendment(alone);
    expect(lastRefusal(amendment(alone, [LEADER]))).toBe('QUORUM_SHORT');
    expect(ruleOn([first, first, amendment({}, [LEADER], [first.amendment])]).act.chain).toHaveLength(2);
    expect(lastRefusal(first, amendment({}, [STANDBY], [first.amendment]))).toBe('NOT_AUTHORIZED');
  });

  it.each([
    ['two signatures of one party', [amendment({}, [LEADER, WITNESSES[0]])], 'QUORUM_SHORT'],
    ['a rival that came first', [amendment(alone), amendment({})], 'CONFLICT'],
    ['a party that has no executor', [amendment({ participants: ['absent', 'main'] })], 'REQUEST_INVALID'],
    ['a witness in its failover set', [amendment({ failover: [WITNESSES[0].publicKey] })], 'REQUEST_INVALID'],
    ['a quorum out of reach', [amendment({ policy: { ...policy, amendmentQuorum: 3 } })], 'REQUEST_INVALID'],
    [
      'other timing',
      [amendment({ policy: { ...policy, liveness: { ...policy.liveness, windowMs: 1 } } })],
      'REQUEST_INVALID',
    ],
  ])('is refused with %s', (_, petitions, code) => expect(lastRefusal(...petitions)).toBe(code));
});
