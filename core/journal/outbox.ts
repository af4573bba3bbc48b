import { EventEmitter } from 'node:events';
import { struct, uint, versioned } from '../protocol/codec.ts';
import type { StoredCore } from './custody.ts';
import type { Disk } from './disk.ts';
import type { Table } from './tables.ts';

/** The runs led here that the witnesses may not have all of. Opening one sends it. */
export class Outbox extends EventEmitter<{
  waiting: [runId: string];
  stored: [runId: string, core: StoredCore];
}> {
  readonly waiting: Table<object>;
  readonly #delivered: Table<{ epoch: number; blocks: number }>;

  constructor(disk: Disk) {
    super();
    this.waiting = disk.table('outbox', versioned('outbox row', 1, struct({})));
    this.#delivered = disk.table(
      'delivered',
      versioned('delivery mark', 1, struct({ epoch: uint, blocks: uint })),
    );
  }

  /** Call ahead of the write. */
  add(runId: string): void {
    this.waiting.put(runId, {});
  }

  /** Says that a run is in the outbox with nobody at work on it. */
  remind(runId: string): void {
    this.emit('waiting', runId);
  }

  delivered(runId: string, epoch: number, blocks: number): void {
    this.#delivered.put(runId, { epoch, blocks });
    this.remove(runId);
  }

  remove(runId: string): void {
    this.waiting.delete(runId);
  }

  forget(runId: string): void {
    this.remove(runId);
    this.#delivered.delete(runId);
  }

  /** Whether this disk is known to have had that many blocks of the epoch. */
  async hasDelivered(runId: string, epoch: number, blocks: number): Promise<boolean> {
    const mark = await this.#delivered.get(runId);
    return mark?.epoch === epoch && mark.blocks >= blocks;
  }
}
