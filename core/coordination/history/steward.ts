import type { BlobStore } from '../../blobs/blob-store.ts';
import type { Archive } from '../../journal/archive.ts';
import { ownerOfCheckpoint } from '../../journal/blob-names.ts';
import type { Compactor } from '../../journal/compactor.ts';
import { rowsOf } from '../../journal/disk.ts';
import { pause } from '../../node/clock.ts';
import { FreeholdError } from '../../node/errors.ts';
import { KeyedLock } from '../../node/keyed-lock.ts';
import { positionOf } from '../../protocol/checkpoint/certificate.ts';
import type { Dossier } from '../../protocol/dossier.ts';
import type { Circle } from '../circle.ts';
import type { HistorySettings } from '../config.ts';
import { MissedExpiries } from './missed-expiries.ts';

const LOOK_MS = 1000;
const RUNS_AT_ONCE = 128;
const READER_PATIENCE_MS = 5000;

/** How long `prune` waits for the witnesses' feeds. */
export const CATCH_UP_MS = 3000;

export interface Pruned {
  /** How many were cleared below their checkpoints. */
  runs: number;
  freedBytes: number;
}

/** What a role keeps of runs beside its archive. Each is safe to repeat. */
export interface Tenant {
  /** Learns of the latest checkpoints. */
  catchUp?(): Promise<unknown>;
  mayPrune?(runId: string): Promise<boolean>;
  prune?(dossier: Dossier): Promise<void>;
  forget?(remains: Dossier): Promise<void>;
  /** Set by a witness, whose horizon others rely on. */
  isCaughtUp?(): Promise<boolean>;
}

export interface StewardParts {
  circle: Circle;
  archive: Archive;
  history: HistorySettings;
  /** Absent where another node in this process owns the files. */
  blobs?: Pick<BlobStore, 'release'> | undefined;
  compactor: Pick<Compactor, 'noteDeletion' | 'ifWorthwhile' | 'now' | 'bytesOnDisk'>;
}

/** Applies a member's retention policy: prunes below final checkpoints, deletes runs that have expired, and frees the disk. */
export class Steward {
  readonly #parts: StewardParts;
  readonly #tenant: Tenant;
  readonly #turns = new KeyedLock();
  readonly #missed = new MissedExpiries();
  #askAtMs = 0;
  /** True at first, for what a crash has left. */
  #hasLeftovers = true;

  constructor(parts: StewardParts, tenant: Tenant = {}) {
    this.#parts = parts;
    this.#tenant = tenant;
  }

  start(): this {
    const { circle, archive, history } = this.#parts;
    archive.on('expired', () => (this.#hasLeftovers = true));
    archive.on('change', ({ signed, checkpoint }, before) => {
      if (!before?.checkpoint || checkpoint === before.checkpoint) return;
      void archive.names
        .release(ownerOfCheckpoint(signed.header.runId), positionOf(checkpoint))
        .then(() => (this.#hasLeftovers = true))
        .catch((error: unknown) => circle.note('Releasing a checkpoint', error));
    });
    circle.repeat('Keeping to the retention policy', LOOK_MS, () =>
      this.#turns.run('', async () => {
        const nowMs = circle.clock.wallMs();
        if (history.prune_after !== null) await this.#pruneUpTo(nowMs - history.prune_after);
        await this.#expire(nowMs);
        await this.#parts.compactor.ifWorthwhile();
        if (history.forget_after !== null)
          await archive.tombstones.dropUpTo(
            nowMs - history.forget_after,
            () => this.#tenant.isCaughtUp?.() ?? Promise.resolve(true),
          );
      }),
    );
    circle.repeat('Asking which runs have expired', LOOK_MS, () => this.#askWitnesses());
    return this;
  }

  /** Prunes every run to its checkpoint, whatever the age of that. */
  async pruneNow(): Promise<Pruned> {
    const { circle, history, compactor } = this.#parts;
    if (history.replica === 'archival')
      throw new FreeholdError('REPLICA_ARCHIVAL', 'This node is an archival replica, which prunes nothing.');
    await this.#tenant.catchUp?.().catch((error: unknown) => circle.note('Catching up', error));
    return this.#turns.run('', async () => {
      const before = await compactor.bytesOnDisk();
      let runs = 0;
      for (let waitedMs = 0; waitedMs < READER_PATIENCE_MS; waitedMs += LOOK_MS / 4) {
        const { pruned, busy } = await this.#pruneUpTo(Infinity);
        runs += pruned;
        if (busy === 0) break;
        await pause(circle.clock, LOOK_MS / 4);
      }
      await this.#expire(circle.clock.wallMs());
      await compactor.now();
      return { runs, freedBytes: Math.max(0, before - (await compactor.bytesOnDisk())) };
    });
  }

  async #pruneUpTo(lastMs: number): Promise<{ pruned: number; busy: number }> {
    const { archive } = this.#parts;
    const count = { pruned: 0, busy: 0 };
    await this.#inBatches(archive.ages.unpruned.upTo(lastMs), async (due) => {
      const pruned = ((await this.#tenant.mayPrune?.(due.runId)) ?? true) && (await archive.prune(due.runId));
      if (!pruned) return void count.busy++;
      await this.#tenant.prune?.(pruned);
      archive.ages.unpruned.remove(due);
      count.pruned++;
    });
    return count;
  }

  async #expire(nowMs: number): Promise<void> {
    const { circle, archive, blobs } = this.#parts;
    await this.#inBatches(archive.ages.expiring.upTo(nowMs), ({ runId }) =>
      archive.expire(runId, Math.floor(nowMs)),
    );
    if (!this.#hasLeftovers) return;
    this.#hasLeftovers = false;
    await this.#inBatches(rowsOf(archive.remains), async ({ key, value }) => {
      await this.#tenant.forget?.(value);
      await archive.clearAway(value);
      archive.remains.delete(key);
    });
    const { names } = archive;
    await names.collect(
      async (infohash) => blobs?.release(infohash, () => names.isNamed(infohash)),
      () => circle.disk.sync(),
    );
  }

  /** One run's failure holds up no other, and it has another turn at the next look. */
  async #inBatches<T>(items: AsyncIterable<T>, work: (item: T) => Promise<unknown>): Promise<void> {
    const { circle, compactor } = this.#parts;
    const underWay: Promise<unknown>[] = [];
    for await (const item of items) {
      if (circle.isClosed) break;
      this.#hasLeftovers = true;
      compactor.noteDeletion();
      underWay.push(work(item).catch((error: unknown) => circle.note('Pruning or deleting a run', error)));
      if (underWay.length === RUNS_AT_ONCE) await Promise.all(underWay.splice(0));
    }
    await Promise.all(underWay);
  }

  async #askWitnesses(): Promise<void> {
    const { circle, archive } = this.#parts;
    if (circle.clock.monotonicMs() < this.#askAtMs || circle.witnesses.length === 0 || !circle.hasQuorum)
      return;
    const waitMs = await this.#missed.sweep(
      archive.ages.mortal,
      circle.witnesses.length,
      async (runIds) => [...(await circle.poll('expired', runIds, { lingerMs: LOOK_MS })).values()],
      (runId) => archive.expire(runId, Math.floor(circle.clock.wallMs())),
    );
    this.#askAtMs = circle.clock.monotonicMs() + waitMs;
  }
}
