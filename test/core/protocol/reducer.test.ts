import { describe, expect, it } from 'vitest';
import { type Basis, kindOf } from '../../../core/protocol/basis.ts';
import type { FinalCheckpoint } from '../../../core/protocol/checkpoint/certificate.ts';
import { sorted } from '../../../core/protocol/codec.ts';
import { ACKNOWLEDGMENT, type EventOf } from '../../../core/protocol/coordination-events.ts';
import { READINESS, type Succession, tenureOf } from '../../../core/protocol/epoch.ts';
import { coreKeyOf } from '../../../core/protocol/head.ts';
import { EXAMINED } from '../../../core/protocol/readiness.ts';
import {
  reduceCertificate,
  reduceClosure,
  type Standing,
  type Verdict,
} from '../../../core/protocol/reducer.ts';
import { witnessSetOf } from '../../../core/protocol/roster.ts';
import { SEAL, type Seal } from '../../../core/protocol/seal-rule.ts';
import { finalAt, proposalAt } from './checkpoint/certified.ts';
import * as at from './circle.ts';
import {
  EPOCH,
  handoff,
  headAt,
  headerOf,
  LEADER,
  RIVAL,
  SIGNED,
  STANDBY,
  STRANGER,
  THREE,
  WITNESSES,
} from './circle.ts';
import { filled } from './samples.ts';

interface Proposal {
  /** The history that it keeps. */
  keeps?: string;
  /** The last head of each witness that has sealed. */
  seals?: string[];
  /** Other histories that it relates to the one it keeps. */
  proves?: string[];
  signed?: typeof SIGNED;
  succession?: Partial<Succession>;
  basis?: Basis;
  by?: typeof STANDBY;
}

function sealOf(history: string, by = WITNESSES[0], changes: Partial<Seal> = {}) {
  const heads = history ? [headAt(history)] : [];
  const seal = { epoch: EPOCH, witnessSet: witnessSetOf(THREE), heads, ...changes };
  return { seal, signer: by.publicKey, signature: SEAL.sign(seal, by) };
}

/** A closure that passes every gate, but for what is asked. */
function closure(proposal: Proposal = {}): EventOf<'closure'> {
  const { keeps = 'ab', seals = [keeps, keeps], proves = [], signed = SIGNED, by = STANDBY } = proposal;
  const epoch = proposal.succession?.closes ?? tenureOf(signed.header, null).id;
  const basis = proposal.basis ?? handoff(epoch);
  const fields = { closes: epoch, basis: kindOf(basis), executor: by.publicKey, ...proposal.succession };
  const succession = at.successionAt(keeps, fields);
  return {
    type: 'closure',
    floor: null,
    adoption: null,
    signed,
    amended: null,
    succession,
    readiness: READINESS.sign(succession, by),
    examiners: [],
    basis,
    seals: seals.map((history, i) => sealOf(history, WITNESSES[i], { epoch })),
    relations: [...seals, ...proves].map((other) => ({
      coreKey: epoch.coreKey,
      other: at.cutOf(other),
      proof: at.relate(other, keeps),
    })),
  };
}

function certificate(
  history: string,
  { by = WITNESSES.slice(0, 2), signed = SIGNED, core = at.JOURNAL, roster = THREE } = {},
) {
  const cut = { coreKey: coreKeyOf(core.publicKey), ...at.cutOf(history) };
  const acknowledgment = { epoch: tenureOf(signed.header, null).id, witnessSet: witnessSetOf(roster), cut };
  const signatures = at.endorse(ACKNOWLEDGMENT, acknowledgment, by);
  return { type: 'certificate', signed, adoption: null, acknowledgment, signatures } as const;
}

type Event = EventOf<'closure' | 'certificate'>;

/** The verdict on the last event. Those before it must be accepted. */
function reduce(...events: Event[]) {
  let verdict: Verdict | undefined;
  for (const event of events) {
    expect(verdict ?? {}).not.toHaveProperty('refused');
    const known = (verdict as { standing: Standing } | undefined)?.standing;
    verdict =
      event.type === 'closure' ? reduceClosure(known, event, THREE) : reduceCertificate(known, event, THREE);
  }
  return verdict as { standing?: Standing; refused?: string };
}
const refusal = (...events: Event[]) => reduce(...events).refused;

const SECOND_EPOCH = tenureOf(SIGNED.header, closure().succession).id;
const secondClosure = (succession: Partial<Succession> = {}) =>
  closure({
    keeps: '',
    succession: { closes: SECOND_EPOCH, coreKey: filled(20), ...succession },
    basis: handoff(SECOND_EPOCH, STANDBY),
    by: LEADER,
  });

describe('a closure', () => {
  it.each([handoff(), at.timeout(), at.fork('ab', 'ax')])(
    'on a $type makes its successor the leader',
    (basis) => {
      const event = closure({ basis });
      expect(reduce(event)).toEqual({ standing: { signed: SIGNED, last: event.succession, certified: [] } });
    },
  );

  it('may name the old leader, in a fresh core', () => {
    expect(refusal(closure({ by: LEADER }))).toBeUndefined();
  });

  it('may close a later epoch in which nothing was written', () => {
    expect(refusal(closure(), secondClosure())).toBeUndefined();
  });
});

describe('the header', () => {
  it.each([
    ['that its executor did not sign', { ...SIGNED, signature: RIVAL.signature }],
    ['of another circle', headerOf({ circle: filled(1) })],
    ['of a stranger', headerOf({}, STRANGER)],
    ['of a witness', headerOf({}, WITNESSES[0])],
  ])('is refused if it is one %s', (_, signed) => {
    expect(refusal(closure({ signed, basis: at.timeout({ executor: signed.header.executor }) }))).toBe(
      'header',
    );
    expect(refusal(certificate('a', { signed }))).toBe('header');
  });

  it('is bound to the run id by the first event that is accepted', () => {
    expect(refusal(certificate('a'), certificate('a', { signed: RIVAL }))).toBe('header');
    expect(refusal(certificate('a'), { ...closure(), signed: RIVAL })).toBe('header');
  });
});

describe('the gate on the current epoch', () => {
  it('lets only the first of two racing successors win', () => {
    const [one, other] = [closure(), closure({ by: LEADER, succession: { coreKey: filled(20) } })];
    expect([refusal(one, other), refusal(other, one)]).toEqual(['current epoch', 'current epoch']);
  });

  it('refuses a closure that lands twice', () => {
    expect(refusal(closure(), closure())).toBe('current epoch');
  });

  it.each([{ epoch: 700 }, { coreKey: filled(1) }, { runId: 'other' }, { manifestHash: filled(1) }])(
    "derives the epoch itself, whatever the proposer's label (%#)",
    (label) => {
      const { succession, readiness } = closure({ succession: { closes: { ...EPOCH, ...label } } });
      expect(refusal({ ...closure(), succession, readiness })).toBe('current epoch');
    },
  );
});

describe('the gate on signed heads', () => {
  it("refuses a history that the core's key never signed", () => {
    const heads = [{ ...headAt('ab'), ...at.cutOf('abc') }];
    expect(refusal(closure({ keeps: 'abc', seals: ['ab', 'ab'], succession: { heads } }))).toBe(
      'signed heads',
    );
  });

  it("refuses a stream's head that its key never signed", () => {
    const stream = { ...headAt('s', at.STREAM), length: 2 };
    const heads = sorted([headAt('ab'), stream], ({ signer }) => signer);
    expect(refusal(closure({ succession: { heads } }))).toBe('signed heads');
  });

  it('refuses to leave a run without its first block', () => {
    expect(refusal(closure({ keeps: '' }))).toBe('signed heads');
  });
});

describe('the gate on final certificates', () => {
  it.each(['ab', 'abc'])('accepts %s after a certificate for ab', (keeps) => {
    expect(refusal(certificate('ab'), closure({ keeps, proves: ['ab'] }))).toBeUndefined();
  });

  // The seals deny the certificate here, as those of lying witnesses would.
  it.each([
    ['short of it', 'a'],
    ['on another branch', 'ax'],
    ['on another branch, though a longer one', 'axyz'],
  ])('refuses a closure %s, on any basis', (_, keeps) => {
    for (const basis of [handoff(), at.timeout(), at.fork('ab', 'ax')])
      expect(refusal(certificate('ab'), closure({ keeps, basis, proves: ['ab'] }))).toBe(
        'final certificates',
      );
  });

  it('refuses an extension that comes without its proof', () => {
    expect(refusal(certificate('ab'), closure({ keeps: 'abc' }))).toBe('final certificates');
  });

  it('refuses to drop a certified stream', () => {
    expect(refusal(certificate('s', { core: at.STREAM }), closure())).toBe('final certificates');
  });
});

describe('the gate on a quorum of seals', () => {
  it('refuses one seal of three', () => {
    expect(refusal(closure({ seals: ['ab'] }))).toBe('quorum of seals');
  });

  it.each([
    ["a stranger's", sealOf('ab', STRANGER)],
    ["an executor's", sealOf('ab', STANDBY)],
    ['one of another epoch', sealOf('ab', WITNESSES[1], { epoch: SECOND_EPOCH })],
    ['one of another run', sealOf('ab', WITNESSES[1], { epoch: { ...EPOCH, runId: 'other' } })],
    ['one given under another witness set', sealOf('ab', WITNESSES[1], { witnessSet: filled(1) })],
    ['one whose head was changed', { ...sealOf('abc', WITNESSES[1]), seal: sealOf('ab').seal }],
  ])('does not count %s', (_, seal) => {
    expect(refusal({ ...closure(), seals: [sealOf('ab'), seal] })).toBe('quorum of seals');
  });

  it("does not count the first epoch's seals for the second", () => {
    expect(refusal(closure(), { ...secondClosure(), seals: closure().seals })).toBe('quorum of seals');
  });
});

describe('the seal rule', () => {
  it.each([
    ['the longer of two seals', 'abc', ['ab', 'abc']],
    ['more than any seal names', 'abcd', ['ab', 'abc']],
    ['less than a head that only one of three has', 'ab', ['ab', 'ab', 'abc']],
    ['the branch of two, against a longer one', 'ab', ['ab', 'ab', 'axyz']],
    ['either branch, where neither can be certified', 'ax', ['ab', 'ax', 'a']],
  ])('keeps %s', (_, keeps, seals) => expect(refusal(closure({ keeps, seals }))).toBeUndefined());

  it.each([
    ['a head that one seal and the silent witness may have certified', 'ab', ['ab', 'abc']],
    ['the branch of two, for a longer one', 'axyz', ['ab', 'ab', 'axyz']],
    ['the trunk that two branches share', 'a', ['a', 'abc', 'abx']],
    ['one branch for another, while the silent witness could have signed either', 'ab', ['ab', 'ax']],
  ])('refuses to drop %s', (_, keeps, seals) => expect(refusal(closure({ keeps, seals }))).toBe('seal rule'));

  it('refuses a closure that leaves a sealed head unaccounted for', () => {
    expect(refusal({ ...closure({ keeps: 'abc', seals: ['ab', 'abc'] }), relations: [] })).toBe('seal rule');
  });

  it('refuses to drop a rival header that may have been certified', () => {
    const rival = sealOf('x', WITNESSES[1], { epoch: tenureOf(RIVAL.header, null).id });
    const event = closure({ basis: { type: 'rivals', one: SIGNED, other: RIVAL } });
    expect(refusal({ ...event, seals: [sealOf('ab'), rival] })).toBe('seal rule');
    expect(refusal({ ...event, seals: [sealOf('ab'), rival, sealOf('ab', WITNESSES[2])] })).toBeUndefined();
  });
});

describe('the gate on the basis', () => {
  it.each([handoff(EPOCH, STANDBY), at.timeout({}, [WITNESSES[0]]), at.fork('abc', 'ab')])(
    'refuses a $type that does not hold',
    (basis) => expect(refusal(closure({ basis }))).toBe('basis'),
  );

  it('refuses a succession that records another kind of basis', () => {
    expect(refusal(closure({ basis: at.timeout(), succession: { basis: 'fork' } }))).toBe('basis');
  });
});

describe('the gate on the successor', () => {
  it.each([
    ['a stranger', STRANGER],
    ['a witness', WITNESSES[0]],
  ])('refuses %s', (_, by) => expect(refusal(closure({ by }))).toBe('eligible successor'));

  it('admits only the failover set, while the circle has any of it', () => {
    const naming = ({ publicKey }: typeof STANDBY) => headerOf({ failover: [publicKey] });
    expect(refusal(closure({ signed: naming(LEADER) }))).toBe('eligible successor');
    expect(refusal(closure({ signed: naming(STANDBY) }))).toBeUndefined();
    expect(refusal(closure({ signed: naming(STRANGER) }))).toBeUndefined();
  });

  it('refuses the core that is being closed, in which the fenced writer could go on', () => {
    expect(refusal(closure({ succession: { coreKey: EPOCH.coreKey } }))).toBe('eligible successor');
  });
});

describe('the gate on readiness', () => {
  it('refuses a successor that did not sign', () => {
    expect(refusal(closure({ by: LEADER, succession: { executor: STANDBY.publicKey } }))).toBe('readiness');
  });

  it('refuses a declaration for another state', () => {
    const { readiness } = closure({ succession: { stateHash: filled(1) } });
    expect(refusal({ ...closure(), readiness })).toBe('readiness');
  });
});

describe('a certificate', () => {
  const lengths = (...events: Event[]) => reduce(...events).standing!.certified.map(({ length }) => length);

  it('is kept while it is the highest of its core, and until its epoch closes', () => {
    expect(lengths(certificate('a'), certificate('abc'), certificate('ab'))).toEqual([3]);
    expect(lengths(certificate('ab'), certificate('s', { core: at.STREAM })).sort()).toEqual([1, 2]);
    expect(lengths(certificate('ab'), closure())).toEqual([]);
  });

  it('either binds the closure that races it, or is refused', () => {
    const [late, short] = [certificate('abc'), closure({ proves: ['abc'] })];
    expect([refusal(late, short), refusal(short, late)]).toEqual(['final certificates', 'current epoch']);
  });

  it.each([
    ['too few signers', certificate('a', { by: [WITNESSES[0]] })],
    ['a signer that is no witness', certificate('a', { by: [WITNESSES[0], LEADER] })],
    ['another witness set', certificate('a', { roster: at.rosterOf(2) })],
    ['the signatures of another head', { ...certificate('ab'), signatures: certificate('a').signatures }],
  ])('is refused with %s', (_, event) => expect(refusal(event)).toBe('certificate'));

  it('needs more signers where the manifest allows for a lying witness', () => {
    const signed = headerOf({ policy: { ...SIGNED.header.policy, faultyWitnesses: 1 } });
    expect(refusal(certificate('a', { signed }))).toBe('certificate');
    expect(refusal(certificate('a', { signed, by: WITNESSES.slice(0, 3) }))).toBeUndefined();
  });
});

describe('a run that asks for a readiness challenge', () => {
  const claim = closure({
    signed: headerOf({ policy: { ...SIGNED.header.policy, readiness: 'challenge' } }),
  });
  const examinedBy = (count: number, succession = claim.succession) =>
    refusal({ ...claim, examiners: at.endorse(EXAMINED, succession, WITNESSES.slice(0, count)) });

  it('passes only to a successor that a quorum has examined for this very succession', () => {
    expect(examinedBy(2)).toBeUndefined();
    for (const refused of [examinedBy(0), examinedBy(1), examinedBy(2, { ...claim.succession, term: 2 })])
      expect(refused).toBe('readiness challenge');
  });
});

it("dismisses a leader only when the run's terms leave it out", () => {
  const dismissal = closure({ basis: { type: 'dismissal' } });
  expect(refusal(dismissal)).toBe('basis');
  const amended = { ...SIGNED.header, failover: [STANDBY.publicKey] };
  expect(reduceClosure(undefined, dismissal, THREE, { amended })).toHaveProperty('standing');
});

it('passes no run to the executor of a party that has no part in it', () =>
  expect(reduceClosure(undefined, closure(), at.SHARED)).toEqual({ refused: 'eligible successor' }));

describe('a closure over a certificate that has been pruned', () => {
  const over = (floor: FinalCheckpoint | null, keeps = 'abcd') =>
    refusal(certificate('a'), { ...closure({ keeps, proves: ['abc'] }), floor });

  it('keeps the final checkpoint above it instead', () => {
    expect([over(null), over(finalAt(proposalAt('abc')))]).toEqual(['final certificates', undefined]);
  });

  it('is refused if it leaves that checkpoint, or the checkpoint is not final', () => {
    expect(over(finalAt(proposalAt('abc')), 'abx')).toBe('final certificates');
    expect(over(finalAt(proposalAt('abc'), [WITNESSES[0]]))).toBe('final certificates');
  });
});
