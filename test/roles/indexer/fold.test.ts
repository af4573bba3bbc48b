import { gzipSync } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { plainBytes } from '../../../core/engine/plain-bytes.ts';
import { toUtf8 } from '../../../core/protocol/bytes.ts';
import type { Operation } from '../../../core/protocol/entry.ts';
import { scaleOf } from '../../../roles/indexer/dashboard/run/scale.ts';
import { MAX_INFLATED_BYTES, type Opener, payloadsOf } from '../../../roles/indexer/fold/payloads.ts';
import { showEntry } from '../../../roles/indexer/fold/shown.ts';
import { storyOf } from '../../../roles/indexer/fold/story.ts';
import { filled, op, stamped, START_MS } from '../../core/protocol/samples.ts';
import { written } from './rig.ts';

describe('a payload', () => {
  const run = written();
  const opener: Opener = {
    runId: run.runId,
    keys: run.keys,
    isErased: false,
    blob: () => Promise.reject(new Error('There is none.')),
    inflate: (serialised) => plainBytes(serialised, { maxOutputLength: MAX_INFLATED_BYTES }),
  };
  const devalue = (flat: unknown) => toUtf8(`devl${JSON.stringify(flat)}`);
  const shown = async (plain: Uint8Array, by = opener) =>
    (await payloadsOf(op.end('a', run.seal(plain)), by)).output;

  it.each([
    ['a class that only its app knows', [['Instance', 1], { classId: 2 }, 'Money'], { classId: 'Money' }],
    ['a cycle', [{ self: 0 }], { self: '[circular]' }],
    ['what JSON has no number for', [[-3, -4, -6, -1]], ['NaN', 'Infinity', 0, null]],
  ])('shows %s', async (_, flat, value) => {
    expect(await shown(devalue(flat))).toEqual({ state: 'open', value });
  });

  it('is not shown if a few bytes stand for very many', async () => {
    const doubling = [...Array.from({ length: 40 }, (_, at) => [at + 1, at + 1]), 'x'.repeat(1000)];
    expect(await shown(devalue(doubling))).toEqual({ state: 'large' });
    const bomb = gzipSync(devalue(['x'.repeat(MAX_INFLATED_BYTES)]));
    expect(await shown(Buffer.concat([toUtf8('gzip'), bomb]))).toEqual({ state: 'large' });
  });

  it('says why it cannot be shown', async () => {
    expect(await shown(toUtf8('devl['))).toEqual({ state: 'unreadable' });
    expect(await shown(devalue([1]), { ...opener, isErased: true })).toEqual({ state: 'erased' });
    expect(await shown(devalue([1]), { ...opener, keys: [] })).toEqual({ state: 'sealed' });
  });
});

describe('the story of a run', () => {
  const ops: Operation[] = [
    ...[op.start(), op.begin(), op.call('a'), op.attempt('a'), op.error('a', true), op.attempt('a', 2)],
    ...[
      op.hook('h'),
      op.epoch(1, filled(2)),
      op.attempt('a', 3),
      op.end('a'),
      op.receive('h'),
      op.attributes(),
    ],
    op.complete(),
  ];
  const entries = stamped(...ops).map((entry, position) => showEntry(entry, position, Number(position >= 7)));

  it('has each attempt with its outcome, and the time between two epochs', () => {
    const { spans, bands } = storyOf(entries);
    expect(spans[0]!.stretches.map(({ kind }) => kind)).toEqual([
      'queued',
      'failed',
      'queued',
      'interrupted',
      'completed',
    ]);
    expect(spans[1]).toMatchObject({ kind: 'hook', status: 'waiting', receipts: [START_MS + 10] });
    expect(bands.map(({ fromMs, toMs }) => [fromMs - START_MS, toMs - START_MS])).toEqual([
      [0, 6],
      [8, 12],
    ]);
  });

  it('knows at any entry nothing of what came later', () => {
    const at = (position: number) => storyOf(entries.slice(0, position + 1));
    expect(at(0)).toMatchObject({ status: 'pending', spans: [] });
    expect(at(4)).toMatchObject({
      status: 'running',
      epoch: 0,
      spans: [{ status: 'retrying', attempts: 1 }],
    });
    expect([at(10).attributes.size, at(11).attributes.get('tier'), at(12).status]).toEqual([
      0,
      'gold',
      'completed',
    ]);
  });
});

describe("the waterfall's scale", () => {
  it('is even while no wait dwarfs the rest', () => {
    const { at, folds, ticks } = scaleOf([0, 60_000, 120_000, 240_000]);
    expect([at(60_000), at(240_000), folds, ticks]).toEqual([25, 100, [], [0, 60_000, 120_000, 180_000]]);
  });

  it("folds a month's sleep, so that the steps around it keep their proportions", () => {
    const month = 30 * 86_400_000;
    const { at, folds } = scaleOf([0, 100, 100 + month, 400 + month]);
    expect(folds).toEqual([{ fromMs: 100, toMs: 100 + month }]);
    expect([100, 100 + month, 400 + month].map((ms) => Math.round(at(ms)))).toEqual([20, 40, 100]);
  });

  it('has a place for a run of one entry', () => {
    expect(scaleOf([5, 5]).at(5)).toBe(0);
  });
});
