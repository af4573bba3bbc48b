import type { Operation } from '../protocol/entry.ts';
import type { Cut } from '../protocol/tree.ts';
import type { CoreRef } from './chain.ts';

/** The part of a stream that one epoch wrote. Its end is fixed by the stream's close, or by the epoch's. */
export type Segment = CoreRef & { end?: Cut };

export interface StreamRecord {
  segments: Segment[];
  closed: boolean;
}

/** What a journal says of its streams, in the order in which they were first opened. */
export class StreamRecords extends Map<string, StreamRecord> {
  #epoch = 0;

  observe(op: Operation): void {
    if (op.type === 'stream.open') {
      const segments = this.get(op.name)?.segments ?? [];
      this.set(op.name, {
        segments: [...segments, { epoch: this.#epoch, coreKey: op.coreKey }],
        closed: false,
      });
    } else if (op.type === 'stream.close') {
      this.#end(op, true);
    } else if (op.type === 'epoch.open') {
      for (const cut of op.streams) this.#end(cut, false);
      this.#epoch = op.epoch;
    }
  }

  #end({ name, length, treeHash }: Cut & { name: string }, closed: boolean): void {
    const segments = this.get(name)?.segments ?? [];
    const last = segments.at(-1);
    if (last) this.set(name, { segments: segments.with(-1, { ...last, end: { length, treeHash } }), closed });
  }
}
