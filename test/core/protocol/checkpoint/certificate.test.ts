import { describe, expect, it } from 'vitest';
import {
  configOf,
  isBatchAccepted,
  type Proposal,
  verifyCheckpoint,
  VOUCHED,
} from '../../../../core/protocol/checkpoint/certificate.ts';
import { type Circumstances, objectionTo } from '../../../../core/protocol/checkpoint/vouching.ts';
import { openDossier } from '../../../../core/protocol/dossier.ts';
import type { Policy } from '../../../../core/protocol/manifest.ts';
import { ProtocolError } from '../../../../core/protocol/protocol-error.ts';
import { type Roster, witnessSetOf } from '../../../../core/protocol/roster.ts';
import type { KeyPair } from '../../../../core/protocol/signature.ts';
import {
  branchOf,
  CHAIN,
  endorse,
  EPOCH,
  headerOf,
  LEADER,
  RIVAL,
  rosterOf,
  SHARED,
  SIGNED,
  STANDBY,
  STRANGER,
  THREE,
  WITNESSES,
} from '../circle.ts';
import { filled, START_MS } from '../samples.ts';
import { cosign, finalAt, proposalAt } from './certified.ts';

const { header } = SIGNED;
const dossier = openDossier({ signed: SIGNED, last: null, keyring: null, amended: null });
const ended = { ...dossier, ending: { length: 2, signature: filled(0, 64) } };
const AT: Circumstances = { dossier, charter: header, roster: THREE, isOnHistory: true, wallMs: START_MS };
const under = (policy: Partial<Policy>, participants = ['main']) => ({
  ...header,
  participants,
  policy: { ...header.policy, ...policy },
});

describe('a witness', () => {
  it('vouches for a cosigned checkpoint on the history that it holds', () => {
    expect(objectionTo(cosign(proposalAt('ab')), AT)).toBeUndefined();
  });

  it.each<[string, Proposal, Partial<Circumstances>?]>([
    ['current epoch', proposalAt('ab', {}, { epoch: { ...EPOCH, epoch: 1 } })],
    ['current epoch', proposalAt('ab'), { dossier: { ...dossier, abstains: true } }],
    ['acknowledged history', proposalAt('ab'), { isOnHistory: false }],
    ['acknowledged history', proposalAt('ab', {}, { roots: branchOf('ax').roots })],
    ['acknowledged history', proposalAt('ab', {}, { head: null, roots: [] })],
    ['current configuration', proposalAt('ab'), { roster: rosterOf(4) }],
    [
      'current configuration',
      proposalAt('ab'),
      { charter: under({ checkpoint: { cosigners: [], quorum: 1 } }) },
    ],
    ['time', proposalAt('ab', { atMs: START_MS - 301_000 })],
    ['ending', proposalAt('ab', {}, { isEnd: true })],
    ['ending', proposalAt('ab', { isReplayed: false })],
    ['retention', proposalAt('ab', { expiresAtMs: START_MS + 1e9 }, { isEnd: true }), { dossier: ended }],
  ])('objects on the point of %s', (rule, proposal, changes) => {
    expect(objectionTo(cosign(proposal), { ...AT, ...changes })).toBe(rule);
  });

  it('lets a run expire no sooner than its terms say', () => {
    const charter = under({ retentionMs: 1000 });
    const expiring = (afterMs: number) =>
      objectionTo(
        cosign(
          proposalAt(
            'ab',
            { config: configOf(charter, THREE), expiresAtMs: START_MS + afterMs },
            { isEnd: true },
          ),
        ),
        { ...AT, charter, dossier: ended },
      );
    expect([expiring(999), expiring(1000)]).toEqual(['retention', undefined]);
  });

  it.each([
    ['a stranger', under({}), THREE, [STRANGER], [LEADER]],
    ['a witness', under({}), THREE, [WITNESSES[0]], [STANDBY]],
    ['one of two', under({ checkpoint: { cosigners: [], quorum: 2 } }), THREE, [LEADER], [LEADER, STANDBY]],
    [
      'an executor that is not named',
      under({ checkpoint: { cosigners: [STANDBY.publicKey], quorum: 1 } }),
      THREE,
      [LEADER],
      [STANDBY],
    ],
    ['one party of two', under({}, ['main', 'supplier']), SHARED, [LEADER], [LEADER, STANDBY]],
  ])('takes %s for no quorum of cosigners', (_, charter, roster, tooFew, enough) => {
    const proposal = proposalAt('ab', { config: configOf(charter, roster) });
    expect(
      [tooFew, enough].map((by) => objectionTo(cosign(proposal, by), { ...AT, charter, roster })),
    ).toEqual(['cosigners', undefined]);
  });
});

describe('a retiring set of witnesses', () => {
  const isAccepted = (signedUnder: Roster, by: KeyPair[], current: Roster) => {
    const batch = { witnessSet: witnessSetOf(signedUnder), length: 1, treeHash: filled(1) };
    return isBatchAccepted(batch, endorse(VOUCHED, batch, by), current);
  };
  const old = WITNESSES.slice(0, 3);
  const joint = { ...rosterOf(4), newcomer: WITNESSES[3].publicKey };
  const leaving = { ...rosterOf(4), leaver: WITNESSES[0].publicKey };

  it('licenses pruning while it is the set in force', () => {
    expect([isAccepted(THREE, old.slice(0, 2), THREE), isAccepted(THREE, old.slice(0, 1), THREE)]).toEqual([
      true,
      false,
    ]);
  });

  it('cannot once a change has begun, even if it is unanimous', () => {
    expect([joint, leaving].map((current) => isAccepted(THREE, old, current))).toEqual([false, false]);
    expect(isAccepted(joint, old, leaving)).toBe(false);
  });

  it('is too few under the joint configuration with what was its majority', () => {
    expect(isAccepted(joint, old.slice(0, 2), joint)).toBe(false);
    expect(isAccepted(joint, WITNESSES.slice(1, 4), joint)).toBe(true);
  });
});

describe('a final checkpoint', () => {
  const final = finalAt(proposalAt('ab'));

  it('verifies from the rosters alone', () => {
    expect(verifyCheckpoint(final, header, CHAIN)).toBe(THREE);
  });

  it.each([
    ['one witness', finalAt(proposalAt('ab'), [WITNESSES[0]]), header],
    [
      'witnesses that the circle never had',
      finalAt(proposalAt('ab'), WITNESSES.slice(0, 3), rosterOf(4)),
      header,
    ],
    ["another's place in the batch", { ...final, cosigned: cosign(proposalAt('abc')) }, header],
    ['a rival header', final, RIVAL.header],
    [
      'a roster from before a participant came',
      final,
      headerOf({ participants: ['main', 'supplier'] }).header,
    ],
  ])('does not with %s', (_, shown, of) => {
    expect(() => verifyCheckpoint(shown, of, CHAIN)).toThrow(ProtocolError);
  });
});
