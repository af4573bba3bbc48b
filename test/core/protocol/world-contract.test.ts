import { sha256 } from '@noble/hashes/sha2.js';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { Audit } from '../../../core/protocol/audit.ts';
import { joinBytes, toHex } from '../../../core/protocol/bytes.ts';
import { Composer } from '../../../core/protocol/composer.ts';
import type { Commit } from '../../../core/protocol/entry.ts';
import { CONTRACT } from '../../../core/protocol/hash.ts';
import { WORLD_CONTRACTS } from '../../../core/protocol/world-contract.ts';
import { filled, op, START_MS } from './samples.ts';

const SECOND = {
  name: 'freehold/test',
  link: (...parts: Uint8Array[]) => sha256(joinBytes(...parts)),
  hashState: sha256,
};
beforeAll(() => void WORLD_CONTRACTS.push(SECOND));
afterAll(() => void WORLD_CONTRACTS.pop());

/** A run that one release begins and a later one goes on with. The second commit is bridged. */
function journal(later = SECOND.name) {
  const { composer: first } = Composer.start(op.start(), START_MS);
  first.add(op.call('a'), START_MS);
  const commits = first.take();
  const second = new Composer(first.transcript, first.position, 'node', later);
  for (const each of [op.end('a'), op.call('b'), op.end('b'), op.complete()]) second.add(each, START_MS);
  return { commits: [...commits, ...second.take()], hash: toHex(second.transcript.hash()) };
}
const bridgesIn = (commits: Commit[]) =>
  commits
    .flatMap(({ entries }) => entries)
    .flatMap(({ op: each }) => (each.type === 'transcript.commit' && each.bridge ? [each] : []));
function audited(commits: Commit[]) {
  const audit = new Audit();
  for (const each of commits) audit.readCommit(each);
  return audit.transcript;
}

it('bridges once, at the next call, with the same state under both contracts', () => {
  const { commits, hash } = journal();
  expect(bridgesIn(commits)).toMatchObject([{ seq: 3, intents: [], bridge: { contract: SECOND.name } }]);
  expect([audited(commits).current.contract, toHex(audited(commits).hash())]).toEqual([SECOND.name, hash]);
  expect(hash).not.toBe(journal(CONTRACT).hash);
  expect(bridgesIn(journal(CONTRACT).commits)).toEqual([]);
});

it.each<[string, (commitment: any) => unknown, string]>([
  ['the old hash', (commitment) => (commitment.stateHash = filled(1)), 'TRANSCRIPT_DIVERGED'],
  ['the new hash', (commitment) => (commitment.bridge.stateHash = filled(1)), 'TRANSCRIPT_DIVERGED'],
  ['the bridge itself', (commitment) => (commitment.bridge = null), 'TRANSCRIPT_DIVERGED'],
  [
    'a contract that is unknown',
    (commitment) => (commitment.bridge.contract = 'freehold/9'),
    'FORMAT_UNSUPPORTED',
  ],
  [
    'one that is no later',
    (commitment) => (commitment.bridge = { contract: CONTRACT, stateHash: commitment.stateHash }),
    'FOLD_OUT_OF_ORDER',
  ],
])('checks %s', (_, doctor, code) => {
  const { commits } = journal();
  doctor(bridgesIn(commits)[0]);
  expect(() => audited(commits)).toThrow(expect.objectContaining({ code }));
});
