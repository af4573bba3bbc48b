import { expect, it } from 'vitest';
import { sameBytes } from '../../../core/protocol/bytes.ts';
import {
  DESTROYED,
  ERASURE,
  idOfWrap,
  mergeSubjectKey,
  type SubjectKey,
} from '../../../core/protocol/subject-key.ts';
import { CHAIN, endorse, LEADER, STRANGER, WITNESSES } from './circle.ts';
import { coded } from './coded.ts';
import { filled } from './samples.ts';

const [subject, wrap] = [filled(1, 16), { generation: 0, box: filled(2, 72) }];
const live: SubjectKey = { subject, id: idOfWrap(subject, wrap), wrap, order: null, destroyedBy: [] };
const erased = (by = LEADER, ...holders: (typeof LEADER)[]): SubjectKey => ({
  ...live,
  wrap: null,
  order: endorse(ERASURE, live, [by])[0]!,
  destroyedBy: endorse(DESTROYED, live, holders),
});
const merged = (...copies: SubjectKey[]) =>
  copies.reduce<SubjectKey | undefined>(
    (held, shown) => mergeSubjectKey(held, shown, CHAIN, (key) => !sameBytes(key, STRANGER.publicKey)),
    undefined,
  );

it('stays erased and gathers the same signatures, in whatever order its copies meet', () => {
  const [one, other] = [erased(LEADER, WITNESSES[0]), erased(LEADER, WITNESSES[1], STRANGER)];
  for (const order of [
    [live, one, other],
    [one, live, other],
    [other, one, live],
  ])
    expect(merged(...order)).toEqual(erased(LEADER, WITNESSES[0], WITNESSES[1]));
});

it.each([
  ["a witness's order to erase", erased(WITNESSES[0])],
  ['an order for another key', { ...erased(), id: filled(3, 16) }],
  ['another wrap under the same name', { ...live, wrap: { ...wrap, generation: 1 } }],
])('refuses %s', (_, shown) => expect(() => merged(shown)).toThrow(coded('SIGNATURE_INVALID')));
