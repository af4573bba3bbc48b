import { EventEmitter } from 'node:events';
import { FreeholdError } from '../node/errors.ts';
import { KeyedLock } from '../node/keyed-lock.ts';
import { sameBytes, toHex } from '../protocol/bytes.ts';
import { checkpointIn, type FinalCheckpoint, positionOf } from '../protocol/checkpoint/certificate.ts';
import { bool, type Infer, struct, uint, versioned } from '../protocol/codec.ts';
import { charterIn, dossier, type Dossier, tenureIn, trackOf, withCheckpoint } from '../protocol/dossier.ts';
import { certifiedSuccession, type CertifiedSuccession } from '../protocol/epoch.ts';
import { runId as runIdCodec, type Tier } from '../protocol/manifest.ts';
import { headOf } from '../protocol/seal-rule.ts';
import { Ages, Tombstones } from './ages.ts';
import { BlobNames, ownerIn, ownerOfCheckpoint } from './blob-names.ts';
import { Copies } from './copies.ts';
import { cached, type Disk, padded, rowsOf } from './disk.ts';
import type { Scan, Table } from './tables.ts';

const CHANGES = 'changes';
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
export class Archive extends EventEmitter<{
  change: [now: Dossier, before: Dossier | undefined];
  expired: [was: Dossier, lastChange: number];
}> {
  readonly copies: Copies;
  readonly names: BlobNames;
  readonly ages: Ages;
  readonly tombstones: Tombstones;
  /** The expired runs of which something may be left, without their keys. */
  readonly remains: Table<Dossier>;
  /** Set by a witness, which refuses an unknown run from before the tombstones' horizon. */
  presumesExpiry = false;
  /** Exposed for shredding, since a dossier holds wrapped keys. */
  readonly dossiers: Table<Infer<typeof filed>>;
  readonly #closed: Table<ClosedEpoch>;
  /** Run ids by the number of their last change. */
  readonly #changes: Table<string>;
  /** The same by tier, for the runs that ask for more than best effort. */
  readonly #tiers: Table<string>;
  /** The runs that have not ended, by executor. */
  readonly #unfinished: Table<Infer<typeof unfinishedRun>>;
  /** The number of the last change, as of the last deletion, which may have taken that change's row. */
  readonly #counts: Table<number>;
  readonly #updates = new KeyedLock();
  /** How many are reading each run, which is not pruned meanwhile. */
  readonly #readers = new Map<string, number>();
  #lastChange = 0;

  private constructor(disk: Disk, tombstones: Tombstones) {
    super();
    this.setMaxListeners(0);
    this.names = new BlobNames(disk);
    this.ages = new Ages(disk);
    this.tombstones = tombstones;
    this.remains = disk.table('remains', dossier);
    this.copies = new Copies(disk);
    this.dossiers = cached(disk.table('dossiers', filed));
    this.#closed = cached(disk.table('closed-epochs', closedEpoch));
    this.#changes = disk.table('changes', versioned('change', 1, runIdCodec));
    this.#counts = disk.table('change-count', versioned('count of changes', 1, uint));
    this.#tiers = disk.table('tiers', versioned('change', 1, runIdCodec));
    this.#unfinished = disk.table('unfinished', unfinishedRun);
  }

  static async open(disk: Disk): Promise<Archive> {
    const archive = new Archive(disk, await Tombstones.open(disk));
    const [last] = await archive.#changes.scan({ reverse: true, limit: 1 });
    archive.#lastChange = Math.max(Number(last?.key ?? 0), (await archive.#counts.get(CHANGES)) ?? 0);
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
      if (!current && (await this.#isGone(runId)))
        throw new FreeholdError('RUN_EXPIRED', `${runId} has expired.`);
      return task(current?.dossier, (next) => {
        if (next !== current?.dossier) current = this.#save(runId, next, current);
      });
    });
  }

  /** For a run that could not be had whole. Whatever blocks of it are here stay. */
  forget(runId: string): Promise<void> {
    return this.#updates.run(runId, async () => {
      const before = await this.dossiers.get(runId);
      if (before) this.#remove(runId, before);
    });
  }

  async hasExpired(runId: string): Promise<boolean> {
    return !(await this.dossiers.get(runId)) && this.#isGone(runId);
  }

  /** Leaves its `remains` to be cleared away. */
  expire(runId: string, nowMs: number): Promise<void> {
    return this.#updates.run(runId, async () => {
      const before = await this.dossiers.get(runId);
      if (!before) return;
      this.#remove(runId, before);
      this.tombstones.add({ runId, atMs: nowMs });
      this.remains.put(runId, { ...before.dossier, keyring: null, checkpoint: null });
      this.emit('expired', before.dossier, before.change);
    });
  }

  /** Deletes the cores and closures of an expired run. Safe to repeat. */
  async clearAway(of: Dossier): Promise<void> {
    const { runId } = of.signed.header;
    for (const { head } of of.tracks) await this.copies.forget(head.signer);
    for (let epoch = 0; epoch < tenureIn(of).id.epoch; epoch++) {
      for (const { signer } of (await this.closedEpoch(runId, epoch))?.certified.succession.heads ?? [])
        await this.copies.forget(signer);
      this.#closed.delete(`${runId} ${padded(epoch)}`);
    }
    await this.names.release(ownerIn(runId));
  }

  /** Lends `task` the checkpoint from which the run is read, or null while its whole journal is here. */
  async whileKept<T>(runId: string, task: (base: FinalCheckpoint | null) => Promise<T>): Promise<T> {
    const count = (by: number): unknown => {
      const readers = (this.#readers.get(runId) ?? 0) + by;
      return readers > 0 ? this.#readers.set(runId, readers) : this.#readers.delete(runId);
    };
    count(1);
    try {
      return await task(await this.baseOf(runId));
    } finally {
      count(-1);
    }
  }

  async baseOf(runId: string): Promise<FinalCheckpoint | null> {
    const known = await this.get(runId);
    return known?.isPruned ? known.checkpoint : null;
  }

  /**
   * Stores a checkpoint whose `blobs` are here. Unless the journal up to it is too, the run is pruned. For the epoch
   * that this node `isWriting` there are no copies, and no head to move up.
   */
  keepCheckpoint(
    final: FinalCheckpoint,
    blobs: Uint8Array[],
    { hasJournal, isWriting = false }: { hasJournal: boolean; isWriting?: boolean },
  ): Promise<void> {
    const { epoch, head, position } = checkpointIn(final);
    return this.update(epoch.runId, async (known, save) => {
      const isOfRun = known && sameBytes(tenureIn(known).id.manifestHash, epoch.manifestHash);
      if (!isOfRun || position < positionOf(known.checkpoint)) return;
      const taken = head && trackOf(known, head.signer)?.head;
      const isHeld = head && (await this.copies.has(head));
      const lineage = isHeld ? await this.copies.lineage(head, taken ?? undefined) : 'extends';
      const latest = position > positionOf(known.checkpoint) ? final : (known.checkpoint ?? final);
      const next = withCheckpoint(known, latest, isWriting ? 'precedes' : lineage);
      this.names.add(ownerOfCheckpoint(epoch.runId, position), blobs);
      if (hasJournal) save(next);
      else await this.#clearBelow(final, () => (save({ ...next, isPruned: true }), true));
    });
  }

  /** Clears the copies below the run's checkpoint, and returns its dossier. Undefined while it is being read. */
  prune(runId: string): Promise<Dossier | undefined> {
    return this.update(runId, async (known, save) => {
      const next = known?.isPruned === false ? { ...known, isPruned: true } : known;
      if (!next?.checkpoint) return undefined;
      const mark = (): boolean => !this.#readers.has(runId) && (save(next), true);
      return (await this.#clearBelow(next.checkpoint, mark)) ? next : undefined;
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

  async #isGone(runId: string): Promise<boolean> {
    return (this.presumesExpiry && runId <= this.tombstones.horizon) || this.tombstones.has(runId);
  }

  /** Streams stay, since no capsule has their chunks. */
  async #clearBelow(final: FinalCheckpoint, alongside: () => boolean): Promise<boolean> {
    const { epoch, head, roots } = checkpointIn(final);
    if (!(head ? await this.copies.clear(head, roots, alongside) : alongside())) return false;
    for (let earlier = 0; earlier < epoch.epoch; earlier++) {
      const { closes, heads = [] } =
        (await this.closedEpoch(epoch.runId, earlier))?.certified.succession ?? {};
      const journal = closes && headOf(heads, closes.coreKey);
      if (journal) await this.copies.forget(journal.signer);
    }
    return true;
  }

  #remove(runId: string, before: Infer<typeof filed>): void {
    const [lead, tier] = [leadOf(before.dossier), tierKeyOf(before)];
    if (lead) this.#unfinished.delete(lead);
    if (tier) this.#tiers.delete(tier);
    this.ages.note(runId, undefined, before.dossier);
    this.#changes.delete(padded(before.change));
    this.#counts.put(CHANGES, this.#lastChange);
    this.dossiers.delete(runId);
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
    this.ages.note(runId, next, before?.dossier);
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
