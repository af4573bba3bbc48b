import { type Infer, optional, struct, text, uint, versioned } from '../protocol/codec.ts';
import { vm, type Vm } from '../protocol/manifest.ts';
import type { Disk } from './disk.ts';
import type { Table } from './tables.ts';

const MAX_REASON_LENGTH = 2048;

/** Why a successor may not go on with a run, and at which entry it found that out. */
export interface Halt {
  position: number;
  reason: string;
}

export interface Finding {
  vm: Vm;
  halt: Halt | null;
}

const row = versioned(
  'finding',
  1,
  struct({
    epoch: uint,
    vm,
    halt: optional(struct({ position: uint, reason: text(4 * MAX_REASON_LENGTH) })),
  }),
);

/** What this node's gates found, for each epoch that it has claimed. */
export class Findings {
  readonly #table: Table<Infer<typeof row>>;

  constructor(disk: Disk) {
    this.#table = disk.table('findings', row);
  }

  async get(runId: string, epoch: number): Promise<Finding | undefined> {
    const found = epoch > 0 ? await this.#table.get(runId) : undefined;
    return found?.epoch === epoch ? found : undefined;
  }

  put(runId: string, epoch: number, { vm: engine, halt }: Finding): void {
    const brief = halt && { ...halt, reason: halt.reason.slice(0, MAX_REASON_LENGTH).toWellFormed() };
    this.#table.put(runId, { epoch, vm: engine, halt: brief });
  }

  delete(runId: string): void {
    this.#table.delete(runId);
  }
}
