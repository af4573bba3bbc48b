import fc from 'fast-check';
import type { Operation } from '../../../core/protocol/entry.ts';
import type { TranscriptState } from '../../../core/protocol/transcript.ts';
import { ENTRY_TYPES, operationOf, SEED } from './arbitraries.ts';

/** Few, and shared by every kind of call, so that entries meet. The last two sort differently as UTF-16. */
const IDS = ['', 'a', '\uff5e', '\u{1f600}'];

export interface Move {
  op: Operation;
  id: string;
  /** How the wall clock moved. */
  elapsedMs: number;
}

const POOL = ENTRY_TYPES.flatMap((type) =>
  // A run that ends early would leave little to fold.
  fc.sample(operationOf(type), { seed: SEED, numRuns: type === 'run.end' ? 3 : 12 }),
);

export const moves = (maxLength: number): fc.Arbitrary<Move[]> =>
  fc.array(
    fc.record({
      op: fc.constantFrom(...POOL),
      id: fc.constantFrom(...IDS),
      elapsedMs: fc.integer({ min: -2, max: 2 }),
    }),
    { maxLength, size: 'max' },
  );

/** Points a move at the run as it stands, so that the fold accepts it often, though not always. */
export function aim({ op, id }: Move, state: TranscriptState): Operation {
  switch (op.type) {
    case 'step.begin':
      return { ...op, id, attempt: (state.steps.find((step) => step.id === id)?.attempt ?? 0) + 1 };
    case 'stream.open':
    case 'stream.close':
      return { ...op, name: id };
    case 'child.spawn':
    case 'child.join':
      return { ...op, runId: id };
    case 'attributes.set':
      return { ...op, call: op.call && { ...op.call, id } };
    case 'manifest.ack':
      return id === '' ? op : { ...op, previous: state.manifestHash };
    case 'epoch.open': {
      const streams = state.streams.map((stream) => ({
        name: stream.id,
        length: 0,
        treeHash: stream.coreKey,
      }));
      const closed = { ...op.closed, coreKey: state.coreKey };
      return { ...op, epoch: state.epoch + 1, closed, streams: id === '' ? op.streams : streams };
    }
    default:
      return 'id' in op ? { ...op, id } : op;
  }
}
