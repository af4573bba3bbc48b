// What a dishonest leader might put in a journal, even with every witness on its side.
import { expect, it } from 'vitest';
import type { CertifiedAct } from '../../../../core/protocol/acts/act.ts';
import { chainHeadOf, type SignedAmendment } from '../../../../core/protocol/acts/amendment.ts';
import { Assents } from '../../../../core/protocol/acts/assents.ts';
import type { Operation } from '../../../../core/protocol/entry.ts';
import { foundingRoster } from '../../../../core/protocol/roster.ts';
import { LEADER, SHARED, STANDBY, WITNESSES } from '../circle.ts';
import { coded } from '../coded.ts';
import { BLOB, GENESIS_KEY, INLINE, op } from '../samples.ts';
import * as at from './matters.ts';
import { ANN, BOB, certified, response, ruleOn, RUN } from './matters.ts';

const ALONE = foundingRoster({ key: LEADER.publicKey, name: 'founder', party: 'main' }, null);
const ROSTERS = [ALONE, SHARED].map((roster) => ({ roster, signatures: [] }));

function follow(...ops: Operation[]) {
  const assents = new Assents(at.MANIFEST, { rosters: ROSTERS });
  for (const each of ops) assents.follow(each);
  return assents;
}

const hook = { ...op.hook('hook'), grant: at.GRANT } as Operation;
const granted = ruleOn([response(ANN), response(BOB)]).act;
const decide = (act: CertifiedAct | null, more = {}) =>
  ({ ...op.receive('hook'), payload: null, act, ...more }) as Operation;

const finished = ruleOn([at.claim(1), at.result()]).act;
const end = (act: CertifiedAct | null, output = INLINE) => ({ ...op.end('step', output), act }) as Operation;
const ownCall = { ...op.call('step'), name: 'ours' };
const takeover = { ...op.epoch(1, GENESIS_KEY), executor: STANDBY.publicKey } as Operation;

const cancel = (by: typeof ANN): Operation => ({
  type: 'run.end',
  outcome: {
    type: 'cancelled',
    reason: null,
    act: certified({ type: 'cancellation', ...at.cancellation(by).cancellation }),
  },
});
const amend = (...chain: SignedAmendment[]): Operation => ({
  ...op.amend(RUN.manifestHash),
  chainHead: chainHeadOf(RUN, chain),
  act: certified({ type: 'terms', run: RUN, chain }),
});
const { amendment: coSigned } = at.amendment({ failover: [STANDBY.publicKey] });

it('takes what those who had the say have signed', () => {
  const assents = follow(
    hook,
    decide(certified(granted)),
    op.call('step'),
    end(certified(finished)),
    ownCall,
    end(null),
    amend(coSigned),
    cancel(ANN),
  );
  expect([assents.ballots.size, assents.errands.size, assents.charter.failover]).toEqual([
    0,
    0,
    [STANDBY.publicKey],
  ]);
});

it.each<[string, Operation[]]>([
  ['a payload for a signed hook', [hook, op.receive('hook')]],
  ['a payload beside the signatures', [hook, decide(certified(granted), { payload: INLINE })]],
  [
    'a grant with one signature of two',
    [hook, decide(certified({ ...granted, responses: granted.responses.slice(1) }))],
  ],
  ['an expiry of what was granted', [hook, decide(certified({ ...granted, outcome: 'expired' }))]],
  [
    'a decision of another hook',
    [{ ...hook, id: 'other' } as Operation, decide(certified(granted), { id: 'other' })],
  ],
  ['a decision on other metadata', [{ ...hook, metadata: INLINE } as Operation, decide(certified(granted))]],
  ['a second decision', [hook, decide(certified(granted)), decide(certified(granted))]],
  ["another party's step, ended on the leader's word", [op.call('step'), end(null)]],
  ['another result than was signed', [op.call('step'), end(certified(finished), BLOB)]],
  ['a result for other arguments', [op.call('step', INLINE), end(certified(finished))]],
  [
    'a result that the leader signed',
    [op.call('step'), end(certified({ ...finished, result: at.result(LEADER).result }))],
  ],
  ["the starter's step, ended by a foreign leader", [ownCall, takeover, end(null)]],
  ['an unsigned cancellation', [op.cancel()]],
  ['a cancellation by a key that may not', [cancel(BOB)]],
  ['an amendment short of its quorum', [amend(at.amendment({}, [LEADER]).amendment)]],
  ['an amendment that is noted twice', [amend(coSigned), amend(coSigned)]],
])('refuses %s', (_, ops) => {
  const assents = follow(...ops.slice(0, -1));
  expect(() => assents.follow(ops.at(-1)!)).toThrow(coded('ASSENT_MISSING'));
});

it.each([
  ['one witness of three', certified(granted, [WITNESSES[0]])],
  ['the founder, under a roster from before the other party', certified(granted, [LEADER], ALONE)],
])('refuses an act that is certified by %s', (_, act) =>
  expect(() => follow(hook, decide(act))).toThrow(coded('CERTIFICATE_INVALID')),
);

it('refuses to let a leader give away, or change the code of, a run in which others have a say', () => {
  const code = { type: 'app', deployment: 'mine' } as const;
  for (const each of [
    { type: 'mirror.begin', app: 'app', slot: 1 },
    { type: 'mirror.end', code },
  ] as const)
    expect(() => follow(each)).toThrow(coded('ASSENT_MISSING'));
});
