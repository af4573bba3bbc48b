import { EventEmitter } from 'node:events';
import type { BlobStore } from '../../../core/blobs/blob-store.ts';
import type { Circle } from '../../../core/coordination/circle.ts';
import { type LotPage, MAX_LOTS_PER_PAGE } from '../../../core/coordination/custody/calls.ts';
import type { Catalogued } from '../../../core/coordination/custody/possession.ts';
import { infohashOfInfo } from '../../../core/coordination/custody/shelf.ts';
import type { Holder } from '../../../core/coordination/holder.ts';
import { expiryOf } from '../../../core/journal/ages.ts';
import { blobsUnder, readPart } from '../../../core/journal/checkpoint-parts.ts';
import { padded, rowsOf } from '../../../core/journal/disk.ts';
import type { Table } from '../../../core/journal/tables.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { Rounds } from '../../../core/node/rounds.ts';
import { fromHex, toHex } from '../../../core/protocol/bytes.ts';
import { checkpointIn, positionOf } from '../../../core/protocol/checkpoint/certificate.ts';
import { encode, type Infer, optional, struct, uint, versioned } from '../../../core/protocol/codec.ts';
import {
  type Holding,
  lot,
  type Lot,
  lotOfBlob,
  unitsIn,
  weightOf,
} from '../../../core/protocol/custody/lot.ts';
import { dossier, type Dossier, rankOf } from '../../../core/protocol/dossier.ts';
import type { SignedHead } from '../../../core/protocol/head.ts';
import { runId as runIdCodec } from '../../../core/protocol/manifest.ts';
import { isPageFull } from '../../../core/protocol/page.ts';
import type { Feed } from '../feed.ts';
import { type Catalogue, nameOf } from './catalogue.ts';
import type { LogCopy } from './log-copy.ts';

const RUNS_PER_LOOK = 256;
/** An edition is replaced once half of its runs are stale, and at least this many. */
const MIN_STALE_RUNS = 256;
const TOTALS = 'totals';
const FRESH = { bytes: 0, change: 0, releasedAtMs: 0, runs: 0, stale: 0 };

/** `change` is that of the archive before the one which brought the lot. */
const entry = versioned(
  'catalogued lot',
  1,
  struct({ lot, runId: optional(runIdCodec), firstByte: uint, change: uint }),
);
type Entry = Infer<typeof entry>;
const mention = versioned('mention of a lot', 1, struct({ lot, runId: optional(runIdCodec), rank: uint }));
const totals = versioned(
  'catalogue totals',
  1,
  // Of the runs listed in this edition, `stale` have been pruned or deleted since.
  struct({
    firstUnit: uint,
    units: uint,
    bytes: uint,
    change: uint,
    releasedAtMs: uint,
    runs: uint,
    stale: uint,
  }),
);

export interface CatalogueParts {
  circle: Circle;
  holder: Holder;
  blobs: BlobStore;
  feed: Feed;
  log: LogCopy;
}

/** All that this witness holds of the circle. It is brought up to date apart from the votes, and only for a contract. */
export class CircleCatalogue extends EventEmitter<{ grown: [] }> implements Catalogue {
  readonly #parts: CatalogueParts;
  /** By first unit. */
  readonly #entries: Table<Entry>;
  /** By name and first unit: the last of the lots that each holding was catalogued in. */
  readonly #mentions: Table<Infer<typeof mention>>;
  readonly #totalsRow: Table<Infer<typeof totals>>;
  /** The runs of which something could not be had when their turn came. */
  readonly #arrears: Table<object>;
  readonly #refreshing = new Rounds(() => this.#refresh());
  #totals = { firstUnit: 0, units: 0, ...FRESH };
  #hasArrears = true;
  /** A run that expired before its last change was listed. One is enough to make a custodian ask about them all. */
  #unlisted: string | undefined;

  private constructor(parts: CatalogueParts) {
    super();
    this.setMaxListeners(0);
    const { disk } = parts.circle;
    this.#parts = parts;
    this.#entries = disk.table('catalogue/lots', entry);
    this.#mentions = disk.table('catalogue/mentions', mention);
    this.#totalsRow = disk.table('catalogue/totals', totals);
    this.#arrears = disk.table('catalogue/arrears', versioned('arrear', 1, struct({})));
  }

  static async open(parts: CatalogueParts): Promise<CircleCatalogue> {
    const catalogue = new CircleCatalogue(parts);
    catalogue.#totals = (await catalogue.#totalsRow.get(TOTALS)) ?? catalogue.#totals;
    const noteStale = (): void => {
      const { runs, stale } = catalogue.#totals;
      if (stale < runs)
        catalogue.#totalsRow.put(TOTALS, (catalogue.#totals = { ...catalogue.#totals, stale: stale + 1 }));
    };
    parts.holder.archive.on('expired', ({ signed }, lastChange) => {
      if (lastChange > catalogue.#totals.change) catalogue.#unlisted = signed.header.runId;
      noteStale();
    });
    parts.holder.archive.on(
      'change',
      (now, before) => now.isPruned && before?.isPruned === false && noteStale(),
    );
    return catalogue;
  }

  get firstUnit(): number {
    return this.#totals.firstUnit;
  }

  get units(): number {
    return this.#totals.units;
  }

  get bytes(): number {
    return this.#totals.bytes;
  }

  refresh(): Promise<void> {
    return this.#refreshing.request();
  }

  async lotAt(unit: number): Promise<Entry & Catalogued> {
    const [found] = await this.#entries.scan({ after: padded(unit + 1), reverse: true, limit: 1 });
    if (!found) throw new FreeholdError('BLOCK_UNAVAILABLE', 'The catalogue has no such lot.');
    return { ...found.value, firstUnit: Number(found.key), owedFrom: await this.#owedFrom(found.value) };
  }

  async pageFrom(held: number): Promise<LotPage> {
    const from = Math.max(held, this.firstUnit);
    let unit = from;
    const { circle, holder, feed, log } = this.#parts;
    const [end, fixtures] = [this.units, { releases: feed.releases, log: log.head }];
    const rows = await this.#entries.scan({
      after: unit > 0 ? padded(unit - 1) : undefined,
      limit: MAX_LOTS_PER_PAGE,
    });
    const lots: LotPage['lots'] = [];
    const dossiers = new Map<string, Dossier>();
    let size = 0;
    for (const { key, value } of rows) {
      if (isPageFull(0, size) || Number(key) !== unit) break;
      const found = value.runId && !dossiers.has(value.runId) && (await holder.archive.get(value.runId));
      if (found) dossiers.set(found.signed.header.runId, found);
      size += found ? encode(dossier, found).length : 0;
      unit += unitsIn(value.lot);
      lots.push({ ...value, isOwed: (await this.#owedFrom(value)) < value.lot.start + value.lot.count });
    }
    // After a crash the same numbers could stand for other lots, which the custodian would seem to have lost.
    if (lots.length > 0) await circle.disk.sync();
    return {
      from,
      lots,
      dossiers: [...dossiers.values()],
      fixtures: lots.length > 0 && unit >= end ? fixtures : null,
    };
  }

  async latest(of: Holding, unit: number): ReturnType<Catalogue['latest']> {
    const found = await this.#mentionOf(of, unit);
    return found && { holding: found.lot.holding, owedFrom: await this.#owedFrom(found) };
  }

  async #mentionOf(of: Holding, unit = this.units): Promise<Infer<typeof mention> | undefined> {
    const prefix = `${nameOf(of)} `;
    const [found] = await this.#mentions.scan({
      prefix,
      after: prefix + padded(unit),
      reverse: true,
      limit: 1,
    });
    return found && Number(found.key.slice(prefix.length)) >= this.firstUnit ? found.value : undefined;
  }

  /** A custodian owes nothing that this witness has let go itself, nor a run whose time is up. */
  async #owedFrom({ lot: { holding }, runId }: Pick<Entry, 'lot' | 'runId'>): Promise<number> {
    const { circle, holder } = this.#parts;
    const { copies, names } = holder.archive;
    if (runId === null) return 0;
    const known = await holder.archive.get(runId);
    if (!known || (expiryOf(known) ?? Infinity) <= circle.clock.wallMs()) return Infinity;
    if (holding.type === 'keys' || !known.checkpoint) return 0;
    if (holding.type === 'blob') return (await names.isNamed(infohashOfInfo(holding))) ? 0 : Infinity;
    return (await copies.has(holding.head)) ? copies.floorOf(holding.head.signer) : Infinity;
  }

  /** Lists what is left under new numbers, so that neither its rows nor an audit's draws go to what has gone. */
  async #renew(): Promise<void> {
    const { units } = this.#totals;
    this.#totalsRow.put(TOTALS, (this.#totals = { firstUnit: units, units, ...FRESH }));
    for await (const { key } of rowsOf(this.#entries)) this.#entries.delete(key);
    for await (const { key } of rowsOf(this.#mentions)) this.#mentions.delete(key);
  }

  async #refresh(): Promise<void> {
    const { circle, holder, feed, log } = this.#parts;
    const last = holder.archive.lastChange;
    if (this.#totals.stale >= Math.max(MIN_STALE_RUNS, this.#totals.runs / 2)) await this.#renew();
    if (this.#hasArrears) {
      this.#hasArrears = false;
      for await (const { key } of rowsOf(this.#arrears))
        if (await this.#tryRun(key)) this.#arrears.delete(key);
    }
    while (this.#totals.change < last && !circle.isClosed) {
      const changes = await holder.archive.changedSince(this.#totals.change, RUNS_PER_LOOK);
      if (changes.length === 0) break;
      for (const { runId, change } of changes) {
        if (!(await this.#tryRun(runId))) this.#arrears.put(runId, {});
        this.#totalsRow.put(TOTALS, (this.#totals = { ...this.#totals, change }));
      }
    }
    this.#listGap();
    // Any party's release moves the sum.
    const { releases } = feed;
    const releasedAtMs = releases.reduce((sum, { atMs }) => sum + atMs, 0);
    for (const release of releasedAtMs === this.#totals.releasedAtMs ? [] : releases) {
      const bundle = await this.#lotOfBlob(release.infohash);
      const isListed = await this.#mentionOf(bundle.holding);
      if (release === releases.at(-1)) this.#totals = { ...this.#totals, releasedAtMs };
      // Only a page of lots tells the custodian which bundle is current, so a return to an old one lists a leaf of it.
      this.#append([isListed ? { ...bundle, count: 1, bytes: 0 } : bundle], null);
    }
    await log.extend();
    if (log.head) await this.#addCore(log.head, null);
  }

  /** A lot that nobody owes, which tells a custodian that it has missed something. */
  #listGap(): void {
    const runId = this.#unlisted;
    if (runId === undefined) return;
    this.#unlisted = undefined;
    const holding: Holding = { type: 'keys', runId, epoch: 0 };
    this.#append([{ holding, start: 0, count: 1, bytes: 0, largestBytes: 0 }], runId);
  }

  async #tryRun(runId: string): Promise<boolean> {
    try {
      const known = await this.#parts.holder.archive.get(runId);
      if (known) await this.#addRun(known);
      return true;
    } catch (error) {
      this.#parts.circle.note('Cataloguing a run', error);
      this.#hasArrears = true;
      return false;
    }
  }

  async #addRun(known: Dossier): Promise<void> {
    const { runId } = known.signed.header;
    const { keyring } = known;
    const holding: Holding = { type: 'keys', runId, epoch: keyring?.keys.epoch.epoch ?? 0 };
    const listed = await this.#mentionOf(holding);
    const firstOpen = listed?.lot.holding.type === 'keys' ? listed.lot.holding.epoch : 0;
    const closed = (await this.#parts.holder.past(known))
      .slice(firstOpen)
      .flatMap(({ succession }) => succession.heads);
    for (const head of [...closed, ...known.tracks.map((track) => track.head)])
      await this.#addCore(head, runId);
    // A later checkpoint lists the keys again, since that is what takes the dossier to the custodian.
    const rank = rankOf(keyring) + positionOf(known.checkpoint);
    if (!keyring || rank <= (listed?.rank ?? -1)) return;
    if (known.checkpoint) {
      const listing = await readPart(known.checkpoint, 'inventory', this.#parts.blobs);
      await this.#addBlobs(blobsUnder(checkpointIn(known.checkpoint), listing).map(toHex), runId);
    }
    if (!listed) this.#totals = { ...this.#totals, runs: this.#totals.runs + 1 };
    const bytes = keyring.keys.wraps.reduce((sum, { box }) => sum + box.length, 0);
    this.#append([{ holding, start: 0, count: 1, bytes, largestBytes: bytes }], runId, rank);
  }

  /** Lists the blocks that are new, and the blobs that they name. Those of one lot are all of one weight. */
  async #addCore(head: SignedHead, runId: string | null): Promise<void> {
    const { copies } = this.#parts.holder.archive;
    const holding: Holding = { type: 'core', head };
    const listed = (await this.#mentionOf(holding))?.lot.holding;
    const before = listed?.type === 'core' ? listed.head : undefined;
    const lineage = await copies.lineage(head, before);
    // The journal of an epoch before a checkpoint may have been pruned whole.
    if (lineage === 'precedes' || !(await copies.has(head))) return;

    const lots: Lot[] = [];
    const named = new Set<string>();
    let start = Math.max(
      lineage === 'extends' ? (before?.length ?? 0) : 0,
      await copies.floorOf(head.signer),
    );
    for await (const { raw, blobs } of copies.blocks(head, start)) {
      const last = lots.at(-1);
      const isAlike = last && weightOf(last.largestBytes) === weightOf(raw.length);
      const into = isAlike ? last : { holding, start, count: 0, bytes: 0, largestBytes: 0 };
      if (!isAlike) lots.push(into);
      into.count++;
      into.bytes += raw.length;
      into.largestBytes = Math.max(into.largestBytes, raw.length);
      start++;
      for (const infohash of blobs) named.add(toHex(infohash));
    }
    await this.#addBlobs(named, runId);
    this.#append(lots, runId);
  }

  async #addBlobs(infohashes: Iterable<string>, runId: string | null): Promise<void> {
    for (const infohash of infohashes) {
      const blob = await this.#lotOfBlob(fromHex(infohash));
      if (!(await this.#mentionOf(blob.holding))) this.#append([blob], runId);
    }
  }

  async #lotOfBlob(infohash: Uint8Array): Promise<Lot> {
    const { blobs } = this.#parts;
    await blobs.hold(infohash);
    const seed = await blobs.seed(infohash);
    if (!seed) throw new FreeholdError('BLOB_UNAVAILABLE', 'A blob that was here has gone.');
    await seed.close();
    return lotOfBlob(seed.layout);
  }

  /** In one tick, so that a crash keeps all of the lots or none. */
  #append(lots: Lot[], runId: string | null, rank = 0): void {
    for (const each of lots) {
      const { units, bytes, change } = this.#totals;
      this.#entries.put(padded(units), { lot: each, runId, firstByte: bytes, change });
      if (each === lots.at(-1))
        this.#mentions.put(`${nameOf(each.holding)} ${padded(units)}`, { lot: each, runId, rank });
      this.#totals = { ...this.#totals, units: units + unitsIn(each), bytes: bytes + each.bytes };
    }
    this.#totalsRow.put(TOTALS, this.#totals);
    this.emit('grown');
  }
}
