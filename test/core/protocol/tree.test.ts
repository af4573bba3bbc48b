import { expect, it } from 'vitest';
import { toHex, toUtf8 } from '../../../core/protocol/bytes.ts';
import { departureOf, EMPTY_CUT, type Relation, TreeHasher } from '../../../core/protocol/tree.ts';
import { branchOf, cutOf, historiesUpTo, relate } from './circle.ts';
import { coded } from './coded.ts';
import { filled } from './samples.ts';

const ALPHABET = 'abcdefghijklmnopqrs';

const departure = (other: string, chosen: string, proof = relate(other, chosen)) =>
  departureOf(cutOf(other), cutOf(chosen), proof);

it('goes on from the roots of any length to the same hash', () => {
  for (let length = 0; length <= ALPHABET.length; length++) {
    const tree = TreeHasher.from(length, branchOf(ALPHABET.slice(0, length)).roots);
    for (const letter of ALPHABET.slice(length)) tree.add(toUtf8(letter));
    expect(toHex(tree.hash())).toBe(toHex(cutOf(ALPHABET).treeHash));
  }
});

it('proves every prefix of a history to be one, and no longer history', () => {
  for (let end = 0; end <= ALPHABET.length; end++) {
    for (let length = 0; length <= ALPHABET.length; length++) {
      const isPrefix = departure(ALPHABET.slice(0, length), ALPHABET.slice(0, end)) === null;
      expect(isPrefix).toBe(length <= end);
    }
  }
});

it('gives two histories one departure exactly when they leave the chosen one together', () => {
  const histories = historiesUpTo(4);
  for (const chosen of histories) {
    const firstStray = (other: string) =>
      other.slice(0, [...other].findIndex((letter, i) => letter !== chosen[i]) + 1);
    const pairs = histories.map((other) => [firstStray(other), departure(other, chosen)]);
    const distinct = (values: unknown[]) => new Set(values).size;
    expect(distinct(pairs.map(([, name]) => name))).toBe(distinct(pairs.map(([stray]) => stray)));
    expect(distinct(pairs.map(String))).toBe(distinct(pairs.map(([stray]) => stray)));
  }
});

it('relates a prefix of a branch as it would a branch of that length', () => {
  expect(branchOf('abcxyz').relate(branchOf('abcd'), 5)).toEqual(relate('abcxy', 'abcd'));
});

it('has every history leave the empty one', () => {
  expect(departureOf(cutOf('a'), EMPTY_CUT, relate('a', ''))).not.toBeNull();
});

it('refuses a proof that hides a shared block, by which one crowd could pass for two', () => {
  const leaf = (letter: string) => branchOf(letter).roots[0];
  const understated: Relation = {
    shared: 0,
    trunk: [],
    other: [leaf('a'), leaf('x')],
    chosen: [leaf('a'), leaf('b')],
  };
  expect(() => departure('ax', 'ab', understated)).toThrow(coded('PROOF_INVALID'));
});

it('refuses the proof of any other pair of histories', () => {
  for (const [other, chosen] of [
    ['ab', 'abcde'],
    ['abxy', 'abcdf'],
    ['abxz', 'abcde'],
    ['abcde', 'abxy'],
  ])
    expect(() => departure('abxy', 'abcde', relate(other, chosen))).toThrow(coded('PROOF_INVALID'));
});

it('refuses a proof with any subtree changed, dropped or added', () => {
  const [other, chosen] = ['abcxyzw', 'abcdefghi'];
  const proof = relate(other, chosen);
  for (const part of ['trunk', 'other', 'chosen'] as const) {
    for (const [i, subtree] of proof[part].entries()) {
      for (const subtrees of [
        proof[part].with(i, { ...subtree, hash: filled(0) }),
        proof[part].with(i, { ...subtree, size: subtree.size + 1 }),
        proof[part].toSpliced(i, 1),
        proof[part].toSpliced(i, 0, subtree),
      ])
        expect(() => departure(other, chosen, { ...proof, [part]: subtrees })).toThrow(
          coded('PROOF_INVALID'),
        );
    }
  }
});
