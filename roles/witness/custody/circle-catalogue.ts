import { EventEmitter } from 'node:events';
import type { BlobStore } from '../../../core/blobs/blob-store.ts';
import type { Circle } from '../../../core/coordination/circle.ts';
import { type LotPage, MAX_LOTS_PER_PAGE } from '../../../core/coordination/custody/calls.ts';
import type { Holder } from '../../../core/coordination/holder.ts';
import { padded, rowsOf } from '../../../core/journal/disk.ts';
import type { Table } from '../../../core/journal/tables.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { Rounds } from '../../../core/node/rounds.ts';
import { fromHex, toHex } from '../../../core/protocol/bytes.ts';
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
const TOTALS = 'totals';

/** `change` is that of the archive before the one which brought the lot. */
const entry = versioned(
  'catalogued lot',
  1,
  struct({ lot, runId: optional(runIdCodec), firstByte: uint, change: uint }),
);
type Entry = Infer<typeof entry>;
const mention = versioned('mention of a lot', 1, struct({ lot, rank: uint }));
const totals = versioned(
  'catalogue totals',
  1,
  struct({ units: uint, bytes: uint, change: uint, releasedAtMs: uint }),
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
  #totals = { units: 0, bytes: 0, change: 0, releasedAtMs: 0 };
  #hasArrears = true;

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
    return catalogue;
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

  async lotAt(unit: number): Promise<Entry & { firstUnit: number }> {
    const [found] = await this.#entries.scan({ after: padded(unit + 1), reverse: true, limit: 1 });
    if (!found) throw new FreeholdError('BLOCK_UNAVAILABLE', 'The catalogue has no such lot.');
    return { ...found.value, firstUnit: Number(found.key) };
  }

  async pageFrom(unit: number): Promise<LotPage> {
    const { circle, holder, feed, log } = this.#parts;
    const [end, fixtures] = [this.units, { releases: feed.releases, log: log.head }];
    const rows = await this.#entries.scan({
      after: unit > 0 ? padded(unit - 1) : undefined,
      limit: MAX_LOTS_PER_PAGE,
    });
    const lots: Entry[] = [];
    const dossiers = new Map<string, Dossier>();
    let size = 0;
    for (const { value } of rows) {
      if (isPageFull(0, size)) break;
      const found = value.runId && !dossiers.has(value.runId) && (await holder.archive.get(value.runId));
      if (found) dossiers.set(found.signed.header.runId, found);
      size += found ? encode(dossier, found).length : 0;
      unit += unitsIn(value.lot);
      lots.push(value);
    }
    // After a crash the same numbers could stand for other lots, which the custodian would seem to have lost.
    if (lots.length > 0) await circle.disk.sync();
    return {
      lots,
      dossiers: [...dossiers.values()],
      fixtures: lots.length > 0 && unit >= end ? fixtures : null,
    };
  }

  async latest(of: Holding, unit: number): Promise<Holding | undefined> {
    return (await this.#mentionOf(of, unit))?.lot.holding;
  }

  async #mentionOf(of: Holding, unit = this.units): Promise<Infer<typeof mention> | undefined> {
    const prefix = `${nameOf(of)} `;
    return (await this.#mentions.scan({ prefix, after: prefix + padded(unit), reverse: true, limit: 1 }))[0]
      ?.value;
  }

  async #refresh(): Promise<void> {
    const { circle, holder, feed, log } = this.#parts;
    const last = holder.archive.lastChange;
    if (this.#hasArrears) {
      this.#hasArrears = false;
      for await (const { key } of rowsOf(this.#arrears))
        if (await this.#tryRun(key)) this.#arrears.delete(key);
    }
    while (this.#totals.change < last && !circle.isClosed) {
      for (const { runId, change } of await holder.archive.changedSince(this.#totals.change, RUNS_PER_LOOK)) {
        if (!(await this.#tryRun(runId))) this.#arrears.put(runId, {});
        this.#totalsRow.put(TOTALS, (this.#totals = { ...this.#totals, change }));
      }
    }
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
    const head = await log.extend();
    if (head) await this.#addCore(head, null);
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
    if (!keyring || rankOf(keyring) <= (listed?.rank ?? -1)) return;
    const bytes = keyring.keys.wraps.reduce((sum, { box }) => sum + box.length, 0);
    this.#append([{ holding, start: 0, count: 1, bytes, largestBytes: bytes }], runId, rankOf(keyring));
  }

  /** Lists the blocks that are new, and the blobs that they name. Those of one lot are all of one weight. */
  async #addCore(head: SignedHead, runId: string | null): Promise<void> {
    const { copies } = this.#parts.holder.archive;
    const holding: Holding = { type: 'core', head };
    const listed = await this.latest(holding, this.units);
    const before = listed?.type === 'core' ? listed.head : undefined;
    const lineage = await copies.lineage(head, before);
    if (lineage === 'precedes') return;

    const lots: Lot[] = [];
    const named = new Set<string>();
    let start = lineage === 'extends' ? (before?.length ?? 0) : 0;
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
    for (const infohash of named) {
      const blob = await this.#lotOfBlob(fromHex(infohash));
      if (!(await this.#mentionOf(blob.holding))) this.#append([blob], runId);
    }
    this.#append(lots, runId);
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
        this.#mentions.put(`${nameOf(each.holding)} ${padded(units)}`, { lot: each, rank });
      this.#totals = { ...this.#totals, units: units + unitsIn(each), bytes: bytes + each.bytes };
    }
    this.#totalsRow.put(TOTALS, this.#totals);
    this.emit('grown');
  }
}
