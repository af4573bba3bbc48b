import { EventEmitter } from 'node:events';
import { KeyedLock } from '../node/keyed-lock.ts';
import { toHex } from '../protocol/bytes.ts';
import { bool, type Infer, struct, uint, versioned } from '../protocol/codec.ts';
import { charterIn, dossier, type Dossier, tenureIn } from '../protocol/dossier.ts';
import { certifiedSuccession, type CertifiedSuccession } from '../protocol/epoch.ts';
import { runId as runIdCodec, type Tier } from '../protocol/manifest.ts';
import { Copies } from './copies.ts';
import { cached, CACHED_ROWS, type Disk, padded, rowsOf } from './disk.ts';
import type { Scan, Table } from './tables.ts';

const filed = struct({ dossier, change: uint });
/** What a timeout must cover. */
const unfinishedRun = versioned('unfinished run', 1, struct({ term: uint, windowMs: uint }));
const closedEpoch = versioned(
  'closed epoch',
  1,
  struct({
    certified: certifiedSuccession,
    /** Whether every block and blob up to its cuts is here. */
    isWhole: bool,
  }),
);
export type ClosedEpoch = Infer<typeof closedEpoch>;

/** Every run that a node knows of, as a party without keys holds it. */
export class Archive extends EventEmitter<{ change: [now: Dossier, before: Dossier | undefined] }> {
  readonly copies: Copies;
  /** Exposed for shredding, since a dossier holds wrapped keys. */
  readonly dossiers: Table<Infer<typeof filed>>;
  readonly #closed: Table<ClosedEpoch>;
  /** Run ids by the number of their last change. */
  readonly #changes: Table<string>;
  /** The same by tier, for the runs that ask for more than best effort. */
  readonly #tiers: Table<string>;
  /** The runs that have not ended, by executor. */
  readonly #unfinished: Table<Infer<typeof unfinishedRun>>;
  readonly #updates = new KeyedLock();
  #lastChange = 0;

  private constructor(disk: Disk, cachedRows: number) {
    super();
    this.copies = new Copies(disk, 'copies', cachedRows);
    this.dossiers = cached(disk.table('dossiers', filed), cachedRows);
    this.#closed = cached(disk.table('closed-epochs', closedEpoch), cachedRows);
    this.#changes = disk.table('changes', versioned('change', 1, runIdCodec));
    this.#tiers = disk.table('tiers', versioned('change', 1, runIdCodec));
    this.#unfinished = disk.table('unfinished', unfinishedRun);
  }

  static async open(disk: Disk, cachedRows = CACHED_ROWS): Promise<Archive> {
    const archive = new Archive(disk, cachedRows);
    const [last] = await archive.#changes.scan({ reverse: true, limit: 1 });
    archive.#lastChange = Number(last?.key ?? 0);
    return archive;
  }

  get lastChange(): number {
    return this.#lastChange;
  }

  async get(runId: string): Promise<Dossier | undefined> {
    return (await this.dossiers.get(runId))?.dossier;
  }

  /** Runs `task` alone among those for this run. What it saves is durable after the disk's next sync. */
  update<T>(
    runId: string,
    task: (known: Dossier | undefined, save: (next: Dossier) => void) => Promise<T> | T,
  ): Promise<T> {
    return this.#updates.run(runId, async () => {
      let current = await this.dossiers.get(runId);
      return task(current?.dossier, (next) => {
        if (next !== current?.dossier) current = this.#save(runId, next, current);
      });
    });
  }

  /** For a run that could not be had whole. Whatever blocks of it are here stay. */
  forget(runId: string): Promise<void> {
    return this.#updates.run(runId, async () => {
      const before = await this.dossiers.get(runId);
      if (!before) return;
      const [lead, tier] = [leadOf(before.dossier), tierKeyOf(before)];
      if (lead) this.#unfinished.delete(lead);
      if (tier) this.#tiers.delete(tier);
      this.#changes.delete(padded(before.change));
      this.dossiers.delete(runId);
    });
  }

  /** Run ids, which sort by time of creation. */
  async ids(scan: Scan): Promise<string[]> {
    return (await this.dossiers.scan(scan)).map(({ key }) => key);
  }

  /** The runs that have changed since, each once, oldest change first. */
  async changedSince(change: number, limit: number): Promise<{ change: number; runId: string }[]> {
    const rows = await this.#changes.scan({ after: padded(change), limit });
    return rows.map(({ key, value }) => ({ change: Number(key), runId: value }));
  }

  async ofTier(tier: Tier, changedSince: number, limit: number): Promise<string[]> {
    const rows = await this.#tiers.scan({
      prefix: `${tier} `,
      after: `${tier} ${padded(changedSince)}`,
      limit,
    });
    return rows.map(({ value }) => value);
  }

  async *unfinishedOf(
    executor: Uint8Array,
  ): AsyncGenerator<{ runId: string; term: number; windowMs: number }> {
    const prefix = `${toHex(executor)} `;
    for await (const { key, value } of rowsOf(this.#unfinished, prefix))
      yield { runId: key.slice(prefix.length), ...value };
  }

  /** Whoever leads them. `after` is the cursor of the last that was seen. */
  async unfinished(after: string | undefined, limit: number): Promise<{ runId: string; cursor: string }[]> {
    const rows = await this.#unfinished.scan({ after, limit });
    return rows.map(({ key }) => ({ runId: key.slice(key.indexOf(' ') + 1), cursor: key }));
  }

  closedEpoch(runId: string, epoch: number): Promise<ClosedEpoch | undefined> {
    return this.#closed.get(`${runId} ${padded(epoch)}`);
  }

  keepClosedEpoch(certified: CertifiedSuccession, isWhole: boolean): void {
    const { runId, epoch } = certified.succession.closes;
    this.#closed.put(`${runId} ${padded(epoch)}`, { certified, isWhole });
  }

  #save(runId: string, next: Dossier, before: Infer<typeof filed> | undefined): Infer<typeof filed> {
    const now = { dossier: next, change: ++this.#lastChange };
    const [was, is] = [before && leadOf(before.dossier), leadOf(next)];
    if (next.last && next.last !== before?.dossier.last) this.keepClosedEpoch(next.last, false);
    if (was && was !== is) this.#unfinished.delete(was);
    if (is && (was !== is || next.last !== before?.dossier.last || next.signed !== before.dossier.signed))
      this.#unfinished.put(is, {
        term: tenureIn(next).term,
        windowMs: next.signed.header.policy.liveness.windowMs,
      });
    this.#changes.put(padded(now.change), runId);
    if (before) this.#changes.delete(padded(before.change));
    const [tierBefore, tier] = [before && tierKeyOf(before), tierKeyOf(now)];
    if (tier) this.#tiers.put(tier, runId);
    if (tierBefore) this.#tiers.delete(tierBefore);
    this.dossiers.put(runId, now);
    this.emit('change', next, before?.dossier);
    return now;
  }
}

/** A sealed epoch needs a successor even if its run has ended, since nothing in it can be certified any more. */
function leadOf(of: Dossier): string | undefined {
  return of.ending && !of.sealed ? undefined : `${toHex(tenureIn(of).executor)} ${of.signed.header.runId}`;
}

function tierKeyOf({ dossier: of, change }: Infer<typeof filed>): string | undefined {
  const tier = charterIn(of).policy.availability;
  return tier === 'best-effort' ? undefined : `${tier} ${padded(change)}`;
}
