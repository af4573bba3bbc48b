import { expect, test } from 'vitest';
import { check } from './check.ts';
import type { History } from './history.ts';

function sound(): History {
  const references = ['a', 'b'];
  const end = { entries: 9, transcriptHash: 'end', status: 'completed' };
  return {
    payments: references.map((reference, index) => ({
      runId: reference,
      order: { reference, cents: 5, memo: 'memo', pauseMs: 0, needsConfirmation: true },
      isAcknowledged: true,
      confirmation: 'yes',
      sightings: [
        { entries: 3, transcriptHash: 'early', status: 'running' },
        {
          ...end,
          result: {
            draw: 'lot',
            charge: 2 * index,
            payout: 2 * index + 1,
            confirmation: 'yes',
            memo: 'memo',
          },
        },
      ],
      exports: [{ ...end }, { ...end }],
    })),
    effects: references.flatMap((reference, index) =>
      (['charges', 'payouts'] as const).map((kind, at) => ({
        id: 2 * index + at,
        kind,
        reference,
        cents: 5,
        draw: 'lot',
      })),
    ),
    knocks: [
      { runId: 'a', epoch: 1, isLate: false, answer: 'forwarded', reachedBank: true },
      { runId: 'a', epoch: 0, isLate: true, answer: 'refused', reachedBank: false },
    ],
    rounds: [{ faults: ['kill gateway'], recoveryMs: 100 }],
    crashes: [],
  };
}

test('a sound history passes, and so does a start that got no answer and left no trace', () => {
  const history = sound();
  const [first] = history.payments;
  const order = { ...first!.order, reference: 'c' };
  history.payments.push({ ...first!, runId: 'c', order, isAcknowledged: false, sightings: [], exports: [] });
  expect(check(history)).toEqual([]);
});

test.each<[string, (history: any) => unknown]>([
  ['a had an effect twice', ({ effects }) => effects.push({ ...effects[0], id: 9 })],
  ['a had effects in two histories', ({ effects }) => (effects[1].draw = 'other')],
  ['a moved the wrong sum', ({ effects }) => effects[0].cents++],
  ['a has the wrong result', ({ effects }) => effects.splice(1, 1)],
  ['a has the wrong result', ({ payments }) => (payments[0].confirmation = 'no')],
  ['a never ended', ({ payments }) => payments[0].sightings.pop()],
  ['a never ended', ({ payments }) => Object.assign(payments[0], { isAcknowledged: false, sightings: [] })],
  ['a has two histories', ({ payments }) => (payments[0].exports[1].transcriptHash = 'fork')],
  ['a has lost entries', ({ payments }) => (payments[0].sightings[0].entries = 10)],
  ['a has an export that does not verify', ({ payments }) => payments[0].exports.push({ error: 'torn' })],
  ['a is failed in an export', ({ payments }) => (payments[0].exports[0].status = 'failed')],
  ['a was not exported', ({ payments }) => (payments[0].exports = [])],
  ['which nobody ordered', ({ effects }) => effects.push({ ...effects[0], reference: 'z' })],
  ['after its epoch 0 was closed', ({ knocks }) => (knocks[1].answer = 'forwarded')],
  ['after its epoch 0 was closed', ({ knocks }) => (knocks[1].reachedBank = true)],
  ['No payment went through after: kill gateway', ({ rounds }) => delete rounds[0].recoveryMs],
  ['Too little succeeded', ({ payments }) => (payments[0].isAcknowledged = false)],
  ['witness-1 ended', ({ crashes }) => crashes.push('witness-1 ended')],
])('it finds: %s', (breach, doctor) => {
  const history = sound();
  doctor(history);
  expect(check(history).join('\n')).toContain(breach);
});
