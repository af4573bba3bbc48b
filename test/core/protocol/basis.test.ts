import { describe, expect, it } from 'vitest';
import { type Basis, isBasisFor, kindOf } from '../../../core/protocol/basis.ts';
import { tenureOf } from '../../../core/protocol/epoch.ts';
import { MIN_WINDOW_MS } from '../../../core/protocol/liveness.ts';
import * as at from './circle.ts';
import {
  EPOCH,
  fork,
  handoff,
  headerOf,
  RIVAL,
  SIGNED,
  STANDBY,
  STRANGER,
  timeout,
  WITNESSES,
} from './circle.ts';
import { filled } from './samples.ts';

const holds = (basis: Basis, { tenure = at.TENURE, header = SIGNED.header, roster = at.THREE } = {}) =>
  isBasisFor(tenure, header, basis, roster);
const rivals = (other = RIVAL): Basis => ({ type: 'rivals', one: SIGNED, other });
const { windowMs } = SIGNED.header.policy.liveness;

it.each<[string, Basis]>([
  ["the leader's handoff", handoff()],
  ['a timeout that a quorum attests', timeout()],
  ['a timeout for a later term and a longer window', timeout({ term: 9, windowMs: windowMs + 1 })],
  ['a timeout of this epoch alone', timeout({ only: EPOCH })],
  ['two heads that part', fork('abc', 'abx')],
  ['two heads of different lengths that part at the first block', fork('a', 'xyz')],
  ['two headers for the run id', rivals()],
])('accepts %s', (_, basis) => expect(holds(basis)).toBe(true));

it.each<[string, Basis]>([
  ["another executor's handoff", handoff(EPOCH, STANDBY)],
  ['the handoff of another epoch', handoff({ ...EPOCH, epoch: 1 })],
  ['the handoff of another run', handoff({ ...EPOCH, runId: 'other' })],
  ['a timeout one short of a quorum', timeout({}, [WITNESSES[0]])],
  ['a timeout that an executor helps to attest', timeout({}, [WITNESSES[0], STANDBY])],
  ['a timeout that a witness outside the roster helps to attest', timeout({}, [WITNESSES[0], WITNESSES[4]])],
  ['attestations of another challenge', { ...timeout(), attestations: timeout({ term: 2 }).attestations }],
  ['a timeout from an earlier term', timeout({ term: 0 })],
  ["a timeout shorter than the run's window", timeout({ windowMs: windowMs - 1 })],
  ['a timeout of another run alone', timeout({ only: { ...EPOCH, runId: 'other' } })],
  ['a timeout of another epoch alone', timeout({ only: { ...EPOCH, epoch: 1 } })],
  ['a timeout of another executor', timeout({ executor: STANDBY.publicKey })],
  ['a timeout in another circle', timeout({ circle: filled(1) })],
  ['a head and its prefix', fork('abc', 'ab')],
  ['a head and its extension', fork('ab', 'abc')],
  ['one head twice', fork('ab', 'ab')],
  ['a fork of another core', fork('ab', 'ax', at.STREAM)],
  [
    'a fork with a made-up head',
    {
      ...fork('ab', 'ax'),
      heads: { one: at.headAt('ab'), other: { ...at.headAt('ab'), ...at.cutOf('ax') } },
    },
  ],
  ['a fork with the proof of another', { ...fork('ab', 'abc'), proof: at.relate('ax', 'ab') }],
  ['one header twice', rivals(SIGNED)],
  ['the header of another run', rivals(headerOf({ runId: 'other' }, STANDBY))],
  ["a stranger's header", rivals(headerOf({}, STRANGER))],
  ['a header that its executor did not sign', rivals({ ...RIVAL, signature: SIGNED.signature })],
])('refuses %s', (_, basis) => expect(holds(basis)).toBe(false));

it('holds a manifest that asks for a shorter window to the floor', () => {
  const { policy } = SIGNED.header;
  const { header } = headerOf({ policy: { ...policy, liveness: { ...policy.liveness, windowMs: 1 } } });
  expect(holds(timeout({ windowMs: MIN_WINDOW_MS - 1 }), { header })).toBe(false);
  expect(holds(timeout({ windowMs: MIN_WINDOW_MS }), { header })).toBe(true);
});

it('needs a quorum of the circle as it is now', () => {
  expect(holds(timeout(), { roster: at.rosterOf(4) })).toBe(false);
});

describe('once the leader has succeeded itself in a later term', () => {
  const tenure = tenureOf(SIGNED.header, at.successionAt('a', { executor: at.LEADER.publicKey, term: 2 }));

  it.each([handoff(), timeout(), fork('ab', 'ax'), rivals()])('cannot use the $type again', (basis) => {
    expect(holds(basis, { tenure })).toBe(false);
  });
});

it('counts rival headers as a fork', () => expect(kindOf(rivals())).toBe('fork'));
