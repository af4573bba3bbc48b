import { describe, expect, it } from 'vitest';
import { BREACH, rulingOn, verifiedRuling } from '../../../../core/protocol/custody/attestation.ts';
import { DEFAULT, hashBill, signPayment, verifyDemand } from '../../../../core/protocol/custody/bill.ts';
import { periodsOf, phaseOf, signNotice, withNotice } from '../../../../core/protocol/custody/contract.ts';
import { lotOfBlob } from '../../../../core/protocol/custody/lot.ts';
import {
  absorb,
  breachesIn,
  type Docket,
  emptyRecord,
  stateOf,
  verifyRecord,
} from '../../../../core/protocol/custody/record.ts';
import { adjourn, hear } from '../../../../core/protocol/custody/sitting.ts';
import { winsAmong } from '../../../../core/protocol/custody/tickets.ts';
import { digest } from '../../../../core/protocol/hash.ts';
import { reduceBreach } from '../../../../core/protocol/reducer.ts';
import { DAY_MS } from '../../../../core/protocol/timer.ts';
import { LEADER, rosterOf, STRANGER, THREE, WITNESSES } from '../circle.ts';
import { coded } from '../coded.ts';
import { filled } from '../samples.ts';
import {
  contractOf,
  CUSTODIAN,
  custodiansLink,
  customersLink,
  demandOf,
  PERIODS,
  words,
} from './contracts.ts';

const contract = contractOf();
const [wrong, unreachable] = [{ verdict: 'wrong' }, { verdict: 'unreachable' }] as const;

describe('a contract', () => {
  it.each([
    ['the word of a witness for the customer', { by: WITNESSES[0] }, 'SIGNATURE_INVALID'],
    ["another's word for the custodian", { acceptedBy: STRANGER }, 'SIGNATURE_INVALID'],
    ['a link to another key', { engagement: { vendor: STRANGER.publicKey } }, 'CONTRACT_INVALID'],
    ['a link that expires within its term', { engagement: { expiresAtMs: DAY_MS } }, 'CONTRACT_INVALID'],
    ['a juror that is no witness', { terms: { jury: [LEADER.publicKey] } }, 'CONTRACT_INVALID'],
    ['no jury', { terms: { jury: [] } }, 'CONTRACT_INVALID'],
    ['a term beyond the offer', { offer: { maxPeriods: 5 } }, 'CONTRACT_INVALID'],
    ['challenges without a pause', { offer: { periodMs: 1000, challenges: 11 } }, 'CONTRACT_INVALID'],
    ['sums beyond exact numbers', { offer: { price: 1e9, unitBytes: 1 } }, 'CONTRACT_INVALID'],
    [
      'more leaves than its blob has',
      { terms: { lot: { ...lotOfBlob({ size: 5, root: filled(1) }), count: 2 } } },
      'CONTRACT_INVALID',
    ],
  ])('is refused with %s', (_, changes, code) => {
    expect(() => contractOf(changes)).toThrow(coded(code));
  });

  it('ends at the earliest notice of either party, and at nobody else’s', () => {
    const given = (periods: number, by: typeof LEADER, known = contract) =>
      withNotice(known, signNotice(contract, periods, by), [THREE]);
    const ended = given(9, LEADER, given(3, CUSTODIAN));
    expect([periodsOf(ended), phaseOf(ended, 3 * DAY_MS - 1), phaseOf(ended, 3 * DAY_MS)]).toEqual([
      3,
      'in force',
      'ended',
    ]);
    expect(() => given(1, WITNESSES[0])).toThrow(coded('SIGNATURE_INVALID'));
  });
});

describe('a witness', () => {
  const begun = { period: 2, passed: 1, bytes: 5 };
  it.each([
    ['scheduled', 'pass', { store: { period: 2, passed: 2, bytes: 9 } }],
    ['scheduled', 'unreachable', { store: begun, attest: { ...begun, verdict: 'unreachable' } }],
    ['scheduled', 'wrong', { store: begun, attest: { ...begun, verdict: 'wrong' } }],
    ['asked', 'pass', { store: begun }],
    ['asked', 'unreachable', { store: begun }],
    ['asked', 'wrong', { store: begun, attest: { ...begun, verdict: 'wrong' } }],
  ] as const)('weighs a challenge that was %s and found %s', (occasion, verdict, decided) => {
    expect(hear(begun, occasion, { verdict, bytes: 9 })).toEqual(decided);
  });

  it('passes only a period in which it saw an answer', () => {
    expect([adjourn(begun)?.verdict, adjourn({ ...begun, passed: 0 })]).toEqual(['pass', undefined]);
  });
});

describe('a period', () => {
  it.each([
    [[{}], { type: 'undecided' }],
    [[{}, wrong], { type: 'undecided' }],
    [[{}, wrong, {}], { type: 'receipt' }],
    [[wrong, wrong, {}], { type: 'breach', verdict: 'wrong' }],
    [[wrong, unreachable], { type: 'breach', verdict: 'unreachable' }],
    [
      [
        { bytes: 2 ** 29, passed: 900 },
        { bytes: 20, passed: 3 },
        { bytes: 10, passed: 1 },
      ],
      { bytes: 20, passed: 3 },
    ],
    [
      [
        { bytes: 2 ** 40, passed: 900 },
        { bytes: 2 ** 40, passed: 900 },
      ],
      { bytes: 2 ** 30, passed: 4 },
    ],
  ])('of which the witnesses say %j comes to %j', (said, ruling) => {
    expect(rulingOn(contract, words(contract, 0, said))).toMatchObject(ruling);
  });

  it.each([
    ['a witness that was added later', words(contract, 0, [wrong, wrong], WITNESSES.slice(2))],
    ['two periods', words(contract, 0, [wrong, { ...wrong, period: 1 }])],
    ['another contract', words(contractOf({ terms: { name: 'other' } }), 0, [wrong, wrong])],
    ['a period after the term', words(contract, PERIODS, [wrong, wrong])],
  ])('cannot be ruled on with the word of %s', (_, attestations) => {
    expect(() => verifiedRuling(contract, attestations)).toThrow(coded('CERTIFICATE_INVALID'));
    expect(
      reduceBreach(rosterOf(5), { type: 'breach', contract: contract.signed, attestations }, 7),
    ).toBeUndefined();
  });

  it('is a breach in the log only by a majority', () => {
    const reduced = (...said: object[]) =>
      reduceBreach(
        THREE,
        { type: 'breach', contract: contract.signed, attestations: words(contract, 3, said) },
        7,
      );
    expect([reduced(wrong), reduced(wrong, {}, {})]).toEqual([undefined, undefined]);
    expect(reduced(wrong, wrong)).toEqual({
      contract: contract.hash,
      period: 3,
      verdict: 'wrong',
      position: 7,
    });
  });
});

describe('an invoice', () => {
  const receipts = [words(contract, 0), words(contract, 2, [{ bytes: 2 ** 20 + 1 }, { bytes: 2 ** 21 }])];

  it('charges for each unit that is begun', () => {
    expect(verifyDemand(contract, demandOf(contract, receipts)).map(({ amount }) => amount)).toEqual([
      250, 500,
    ]);
  });

  it.each([
    ['a larger sum', demandOf(contract, receipts, { amount: 751 })],
    ['a period twice', demandOf(contract, [receipts[0], receipts[0]], { amount: 500 })],
    ['the word of one witness', demandOf(contract, [words(contract, 0, [{}])], { amount: 250 })],
    ['a breach', demandOf(contract, [words(contract, 0, [wrong, wrong, {}])], { amount: 250 })],
    ['other periods than its receipts', demandOf(contract, receipts, { periods: [1, 2] })],
  ])('is refused with %s', (_, demand) => {
    expect(() => verifyDemand(contract, demand)).toThrow(coded('CERTIFICATE_INVALID'));
  });
});

describe('tickets', () => {
  const drawn = contractOf({ terms: { rail: 'tickets' } });
  const periods = Array.from({ length: PERIODS }, (_, period) => period);
  const quantities = (said?: object[], by?: typeof WITNESSES) =>
    verifyDemand(
      drawn,
      demandOf(
        drawn,
        periods.map((period) => words(drawn, period, said, by)),
      ),
    ).map(({ quantity }) => quantity);

  it('pay the price on average', () => {
    const wins = Array.from({ length: 2000 }, (_, i) =>
      winsAmong(4, 4, digest('ticket', Buffer.from(`${i}`)), filled(1)),
    );
    expect(wins.reduce((sum, each) => sum + each) / wins.length).toBeCloseTo(1, 1);
  });

  it('come out the same whichever witnesses are shown, and never better for fewer answers', () => {
    const all = quantities([{}, {}, {}]);
    expect(new Set(all).size).toBeGreaterThan(2);
    expect([
      quantities(),
      quantities([{}, {}], WITNESSES.slice(1)),
      quantities([{ link: filled(9) }, {}]),
    ]).toEqual([all, all, all]);
    expect(quantities([{ passed: 2 }, { passed: 2 }]).filter((wins, period) => wins > all[period])).toEqual(
      [],
    );
  });

  it("depend on each party's link, and the custodian cannot show another than it committed to", () => {
    const winsWith = (ours: typeof customersLink, theirs: typeof customersLink) =>
      periods.map((period) => winsAmong(4, 4, ours(period), theirs(period)));
    const other = (period: number) => customersLink(period, filled(3));
    expect(winsWith(customersLink, custodiansLink)).toEqual(quantities());
    for (const changed of [winsWith(other, custodiansLink), winsWith(customersLink, other)])
      expect(changed).not.toEqual(quantities());
    expect(() => verifyDemand(drawn, demandOf(drawn, [words(drawn, 0)], { link: other(0) }))).toThrow(
      coded('PROOF_INVALID'),
    );
  });

  it('give way to the full price if the customer keeps its link back', () => {
    expect(new Set(quantities([{ link: null }, { link: filled(9) }]))).toEqual(new Set([1]));
  });
});

describe('a record', () => {
  const { signed } = demandOf(contract, [words(contract, 0)]);
  const breach = { contract: contract.hash, period: 1, verdict: 'wrong', position: 4 } as const;
  const docketOf = (by: typeof LEADER, account = {}): Docket => ({
    attestations: words(contract, 0, [{}], [by]),
    breaches: [{ breach, signature: BREACH.sign(breach, by) }],
    accounts: [
      {
        signed,
        declared: null,
        acknowledged: null,
        default: DEFAULT.sign(hashBill(signed.bill), by),
        ...account,
      },
    ],
  });
  const take = (record: ReturnType<typeof emptyRecord>, by: typeof LEADER, shown = docketOf(by)) =>
    absorb(record, contract, { juror: by.publicKey, shown, rosters: [THREE] });

  it('shows a breach and a default once a majority has signed, however often one witness does', () => {
    const record = emptyRecord();
    const seen = () => [breachesIn(record, contract).length, stateOf(record.accounts[0], contract)];
    expect([take(record, WITNESSES[0]), take(record, WITNESSES[0]), seen()]).toEqual([
      true,
      false,
      [0, 'due'],
    ]);
    expect([take(record, WITNESSES[1]), seen()]).toEqual([true, [1, 'in default']]);
    take(
      record,
      WITNESSES[2],
      docketOf(WITNESSES[2], { declared: signPayment(signed.bill, 'sent', LEADER) }),
    );
    expect(seen()).toEqual([1, 'declared paid']);
    verifyRecord(record, contract, [THREE]);
  });

  it("does not take the customer's word for the custodian's, or one witness's for another's", () => {
    const record = emptyRecord();
    expect(() => take(record, WITNESSES[1], docketOf(WITNESSES[0]))).toThrow(coded('CERTIFICATE_INVALID'));
    const accounts = [
      { signed, declared: null, acknowledged: signPayment(signed.bill, '', LEADER), defaults: [] },
    ];
    expect(() => verifyRecord({ ...record, accounts }, contract, [THREE])).toThrow(
      coded('SIGNATURE_INVALID'),
    );
  });
});
