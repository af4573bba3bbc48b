// A circle, a run in it, and the records that its parties would sign.
import { type Basis, type Challenge, HANDOFF, kindOf, SILENCE } from '../../../core/protocol/basis.ts';
import { toUtf8 } from '../../../core/protocol/bytes.ts';
import { sorted } from '../../../core/protocol/codec.ts';
import { type EpochId, FINAL, type Succession, tenureOf } from '../../../core/protocol/epoch.ts';
import { coreKeyOf, signHead } from '../../../core/protocol/head.ts';
import type { Header } from '../../../core/protocol/manifest.ts';
import {
  circleOf,
  foundingRoster,
  type Member,
  type Role,
  ROSTER,
  type Roster,
  witnessSetOf,
} from '../../../core/protocol/roster.ts';
import { type KeyPair, keyPairFromSeed, type Statement } from '../../../core/protocol/signature.ts';
import { Branch } from '../../../core/protocol/tree.ts';
import { filled, manifestOf } from './samples.ts';

const party = (n: number) => keyPairFromSeed(filled(100 + n));
export const [LEADER, STANDBY, STRANGER, JOURNAL, STREAM, NEXT_JOURNAL] = [0, 1, 2, 3, 4, 5].map(party);
export const WITNESSES = [10, 11, 12, 13, 14].map(party);
export const CIRCLE = circleOf(LEADER.publicKey);

export function memberOf(key: Uint8Array, name: string, role: Role, party = 'main'): Member {
  return {
    key,
    name,
    role,
    party,
    isStructureOnly: false,
    writer: role === 'witness' ? key : null,
    invite: null,
  };
}

export function rosterOf(witnesses: number, version = 0): Roster {
  const member = (role: Role) => (keyPair: KeyPair, i: number) => {
    const key = keyPair.publicKey;
    return memberOf(key, `${role}-${i}`, role);
  };
  const members = [
    ...[LEADER, STANDBY].map(member('executor')),
    ...WITNESSES.slice(0, witnesses).map(member('witness')),
  ];
  return {
    ...foundingRoster(members[0], null),
    version,
    members: sorted(members, ({ key }) => key),
    base: witnesses > 0 ? WITNESSES[0].publicKey : null,
  };
}

export function endorse<T>(statement: Statement<T>, value: T, by: KeyPair[]) {
  const signatures = by.map((keyPair) => ({
    signer: keyPair.publicKey,
    signature: statement.sign(value, keyPair),
  }));
  return sorted(signatures, ({ signer }) => signer);
}

export const THREE = rosterOf(3);
/** The standby is another organisation's. */
export const SHARED: Roster = {
  ...THREE,
  members: THREE.members.map((each) => (each.name === 'executor-1' ? { ...each, party: 'supplier' } : each)),
};
export const CHAIN = [{ roster: THREE, signatures: endorse(ROSTER, THREE, [LEADER]) }];

export function headerOf(fields: Partial<Header> = {}, by = LEADER) {
  const genesisKey = coreKeyOf(JOURNAL.publicKey);
  const { header, signature } = manifestOf({ genesisKey, circle: CIRCLE, ...fields }, {}, by);
  return { header, signature };
}

export const SIGNED = headerOf();
/** The same run id, created at the other executor. */
export const RIVAL = headerOf({ genesisKey: coreKeyOf(NEXT_JOURNAL.publicKey) }, STANDBY);
export const TENURE = tenureOf(SIGNED.header, null);
export const EPOCH = TENURE.id;

/** A history is written as a word, one block to a letter: "abc" extends "ab", and conflicts with "ax". */
export function branchOf(history: string) {
  const branch = new Branch();
  for (const letter of history) branch.add(toUtf8(letter));
  return branch;
}

export const cutOf = (history: string) => ({ length: history.length, treeHash: branchOf(history).hash() });
export const headAt = (history: string, writer = JOURNAL) => signHead(cutOf(history), writer);
export const relate = (other: string, chosen: string) => branchOf(other).relate(branchOf(chosen));

/** Every word of "a" and "b", up to this length. */
export function historiesUpTo(length: number): string[] {
  return length === 0 ? [''] : ['', ...historiesUpTo(length - 1).flatMap((rest) => [`a${rest}`, `b${rest}`])];
}

export const handoff = (epoch: EpochId = EPOCH, by = LEADER): Basis => ({
  type: 'handoff',
  signature: HANDOFF.sign(epoch, by),
});

export function timeout(changes: Partial<Challenge> = {}, by = WITNESSES.slice(0, 2)) {
  const { executor, term, policy } = SIGNED.header;
  const challenge = {
    circle: CIRCLE,
    executor,
    term,
    windowMs: policy.liveness.windowMs,
    only: null,
    ...changes,
  };
  return { type: 'timeout', challenge, attestations: endorse(SILENCE, challenge, by) } satisfies Basis;
}

export const fork = (one: string, other: string, writer = JOURNAL) =>
  ({
    type: 'fork',
    heads: { one: headAt(one, writer), other: headAt(other, writer) },
    proof: relate(other, one),
  }) satisfies Basis;

export function successionAt(history: string, changes: Partial<Succession> = {}): Succession {
  return {
    closes: EPOCH,
    heads: history ? [headAt(history)] : [],
    basis: kindOf(handoff()),
    coreKey: coreKeyOf(NEXT_JOURNAL.publicKey),
    executor: STANDBY.publicKey,
    term: 1,
    stateHash: filled(9),
    ...changes,
  };
}

export function certify(succession: Succession, by = WITNESSES.slice(0, 2), roster = THREE) {
  const value = { succession, witnessSet: witnessSetOf(roster) };
  return { ...value, signatures: endorse(FINAL, value, by) };
}

/** The blocks of a history from `start` on, under its head. */
export function pageAt(history: string, start = 0, writer = JOURNAL) {
  const blocks = [...history.slice(start)].map((letter) => ({ raw: toUtf8(letter), blobs: [] }));
  return { head: headAt(history, writer), blocks };
}
