import { mkdir, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import {
  EXPIRED_RUNS,
  fixtures,
  type Fixtures,
  type LotPage,
  SUBJECTS,
} from '../../core/coordination/custody/calls.ts';
import { Remote } from '../../core/coordination/custody/remote.ts';
import { infohashOfInfo } from '../../core/coordination/custody/shelf.ts';
import { MissedExpiries } from '../../core/coordination/history/missed-expiries.ts';
import { Holder } from '../../core/coordination/holder.ts';
import type { Receipt, Release, Shipment } from '../../core/coordination/messages.ts';
import { SubjectSwaps } from '../../core/coordination/subjects.ts';
import type { Customer } from '../../core/coordination/vendors/customer.ts';
import { Archive } from '../../core/journal/archive.ts';
import { DEPLOYED, ownerIn } from '../../core/journal/blob-names.ts';
import { type Disk, rowsOf } from '../../core/journal/disk.ts';
import { type Shredder, shredReplacedKeyrings } from '../../core/journal/shredder.ts';
import type { Store } from '../../core/journal/store.ts';
import { SubjectKeys } from '../../core/journal/subject-keys.ts';
import type { Table } from '../../core/journal/tables.ts';
import { atMost } from '../../core/node/at-most.ts';
import { syncDirectory } from '../../core/node/durable-file.ts';
import { UNIT_MS } from '../../core/node/duration.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { KeyedLock } from '../../core/node/keyed-lock.ts';
import type { Node } from '../../core/node/node.ts';
import type { PeerId } from '../../core/node/peers.ts';
import { type Infer, struct, uint, versioned } from '../../core/protocol/codec.ts';
import { phaseOf } from '../../core/protocol/custody/contract.ts';
import type { Holding } from '../../core/protocol/custody/lot.ts';
import type { Page } from '../../core/protocol/page.ts';
import { type CertifiedRoster, keysOf, MAX_MEMBERS } from '../../core/protocol/roster.ts';
import type { KeyPair } from '../../core/protocol/signature.ts';
import type { SubjectKey } from '../../core/protocol/subject-key.ts';
import { BlobFiles } from './blob-files.ts';
import type { Book, Booked } from './book.ts';
import { Meter } from './meter.ts';

const RUNS_AT_ONCE = 64;
/** About what one takes on disk. */
const SUBJECT_KEY_BYTES = 256;
const TOMBSTONE_MS = 30 * UNIT_MS.d;
const ASK_AGAIN_MS = 2000;
const LATEST = 'latest';

const latest = versioned('latest intake', 1, struct({ fixtures, takenAtMs: uint }));

export interface VaultParts {
  node: Node;
  store: Store;
  book: Book;
  keyPair: KeyPair;
  /** How long after its expiry a run is kept, for a witness whose clock is behind. */
  graceMs: number;
  customerOf(circle: string): Customer | undefined;
}

/**
 * The data under one contract and its renewals, kept as a witness keeps it: raw blocks, on both sides of any fork,
 * which no truncation reaches and nothing evicts. A run goes only when the customer's own terms for it say so.
 */
export class Vault {
  readonly id: string;
  readonly circle: string;
  readonly archive: Archive;
  readonly blobs: BlobFiles;
  /** How far each witness's catalogue has been taken. */
  readonly places: Table<number>;
  readonly #parts: VaultParts;
  readonly #disk: Disk;
  readonly #holder: Holder;
  readonly #shredder: Shredder;
  readonly #latestRow: Table<Infer<typeof latest>>;
  /** Three witnesses list the same things, and only the first should have to send them. */
  readonly #taking = new KeyedLock();
  #hasLeftovers = true;
  readonly #missed = new MissedExpiries();
  #askAtMs = 0;
  meter!: Meter;
  subjects!: SubjectKeys;
  #swaps!: SubjectSwaps;
  latest: { fixtures: Fixtures; takenAtMs: number } = {
    fixtures: { releases: [], log: null },
    takenAtMs: 0,
  };

  private constructor(parts: VaultParts, id: string, disk: Disk, archive: Archive) {
    const { node, store, book } = parts;
    const first = book.contractsOn(id)[0] as Booked;
    const { circle, lot } = first;
    this.#parts = parts;
    this.id = id;
    this.circle = circle;
    this.#disk = disk;
    this.archive = archive;
    this.places = disk.table('places', versioned('place in a catalogue', 1, uint));
    this.#latestRow = disk.table('intake', latest);
    this.#shredder = shredReplacedKeyrings(store, `vault ${id}`, archive);
    const remote = new Remote({
      log: node.log,
      rosters: () => this.rosters,
      contract: () => (this.live[0] ?? first).hash,
      peers: () => (['witness', 'executor'] as const).flatMap((role) => this.customer?.linkedIn(role) ?? []),
      ask: async (...call) => this.#linked.ask(...call),
      screen: (page) => {
        // The challenges are sized by what the contract says of a core, and would ask too much of one that is larger.
        if (lot && page.blocks.some(({ raw }) => raw.length > lot.largestBytes))
          throw new FreeholdError('CONTRACT_INVALID', 'The core has a larger block than its contract says.');
        this.#assertRoomFor([page]);
      },
    });
    this.blobs = new BlobFiles(pathOf(node, id), remote, (layout) => {
      node.health.assertRoom();
      return this.meter.reserve(layout);
    });
    // A contract for one core leaves out the blobs that it names.
    this.#holder = new Holder(
      remote,
      archive,
      lot ? { get: (infohash) => this.blobs.get(infohash), hold: () => Promise.resolve() } : this.blobs,
    );
  }

  /** The book must have a contract on it. */
  static async open(parts: VaultParts, id: string): Promise<Vault> {
    const { node, store } = parts;
    const path = pathOf(node, id);
    if (await mkdir(path, { recursive: true, mode: 0o700 }))
      await Promise.all([dirname(path), node.data.path].map(syncDirectory));
    const disk: Disk = {
      table: (name, codec) => store.table(`vaults/${id}/${name}`, codec),
      sync: () => store.sync(),
    };
    const vault = new Vault(parts, id, disk, await Archive.open(disk));
    vault.meter = await Meter.open(disk, vault.archive, () => vault.quotaBytes);
    vault.subjects = await SubjectKeys.open({
      disk,
      keyPair: parts.keyPair,
      retireLog: () => store.retireLog(),
      rosters: () => vault.rosters,
      isHolder: () => false,
    });
    vault.#swaps = new SubjectSwaps(disk, vault.subjects);
    vault.latest = (await vault.#latestRow.get(LATEST)) ?? vault.latest;
    return vault;
  }

  /** Safe to repeat. The rows leave the disk too, since some are wrapped keys. */
  static async destroy({ node, store }: VaultParts, id: string): Promise<void> {
    await rm(pathOf(node, id), { recursive: true, force: true });
    store.tables.drop(`vaults/${id}/`);
    await store.retireLog();
    await store.table(`vaults/${id}`, uint).compact();
  }

  /** The contracts that have not ended. */
  get live(): Booked[] {
    return this.#parts.book.contractsOn(this.id).filter((each) => phaseOf(each, Date.now()) !== 'ended');
  }

  get quotaBytes(): number {
    return Math.max(0, ...this.live.map(({ quotaBytes }) => quotaBytes));
  }

  get customer(): Customer | undefined {
    return this.#parts.customerOf(this.circle);
  }

  /** A longer chain is stored ahead of whatever verifies only by it. */
  get rosters(): CertifiedRoster[] {
    const { book } = this.#parts;
    book.keepChain(this.circle, this.customer?.rosters ?? []);
    return book.chainOf(this.circle);
  }

  get #linked(): Customer {
    if (this.customer) return this.customer;
    throw new FreeholdError('PEER_UNREACHABLE', 'No member of the circle is linked.');
  }

  /** Resolves once every lot of the page could be proved. It is durable after the next sync. */
  async take({ dossiers, lots, fixtures: shown }: LotPage, from: PeerId): Promise<void> {
    this.#assertRoomFor([]);
    // A run's keys may be challenged, so no dossier without any takes the place of one that has them.
    await atMost(
      RUNS_AT_ONCE,
      dossiers.filter(({ keyring }) => keyring),
      (theirs) => this.#unlessExpired(theirs.signed.header.runId, () => this.#holder.absorb(theirs, from)),
    );
    await atMost(
      RUNS_AT_ONCE,
      lots.filter(({ isOwed }) => isOwed),
      ({ lot, runId }) =>
        this.#unlessExpired(runId ?? '', () => this.#obtain(lot.holding, runId ?? '', from)),
    );
    for (const release of shown?.releases ?? []) await this.#keep(release, from);
    const isLonger =
      shown?.log &&
      shown.log.length > (this.latest.fixtures.log?.length ?? 0) &&
      (await this.archive.copies.has(shown.log));
    const { releases, log } = this.latest.fixtures;
    this.#noteIntake({ releases, log: isLonger ? shown.log : log });
  }

  /** Takes the wrapped keys of data subjects, and signs for those that it has destroyed. A full vault still destroys. */
  async swapSubjects(witness: PeerId): Promise<void> {
    const contract = this.live.find(({ lot }) => !lot)?.hash;
    if (!contract) return;
    await this.#swaps.with(witness, async (wanted) => {
      const page = await this.#linked.ask(witness, SUBJECTS, { contract, wanted }, { isAlone: true });
      const hasRoom = this.subjects.lastChange * SUBJECT_KEY_BYTES < this.quotaBytes;
      if (hasRoom) return page;
      const isHeld = async ({ subject }: SubjectKey): Promise<boolean> =>
        (await this.subjects.of(subject)).length > 0;
      const held = await Promise.all(page.keys.map(isHeld));
      return { ...page, keys: page.keys.filter(({ order }, at) => order && held[at]) };
    });
  }

  /** For a run that counts this custodian as a replica. It says `taken` only of what is on this disk. */
  async hold(shipment: Shipment, from: PeerId): Promise<Receipt> {
    const { credentials, pages } = shipment;
    if (!credentials.keyring)
      throw new FreeholdError('KEY_UNAVAILABLE', 'A run is of no use without its keys.');
    this.#assertRoomFor(pages.map(({ page }) => page));
    if (credentials.last) {
      const ours = await this.#holder.admit(credentials);
      await this.#holder.takeCheckpoint(
        { signed: credentials.signed, checkpoint: shipment.base, isPruned: true },
        from,
      );
      await this.#holder.completePast(ours, from);
    }
    const receipt = await this.#holder.take({ ...shipment, wantsVote: true }, from);
    this.#noteIntake(this.latest.fixtures);
    await this.#disk.sync();
    return receipt;
  }

  /** A witness has let go of something before it came here, which may have been a run's end. */
  noteGap(): void {
    this.#askWithin(ASK_AGAIN_MS);
  }

  /** For a run that expired before its last checkpoint came here. The witnesses have stopped asking for it by then. */
  async askAboutExpiries(): Promise<void> {
    const [contract, customer] = [this.live.find(({ lot }) => !lot)?.hash, this.customer];
    const roster = this.rosters.at(-1)?.roster;
    if (!contract || !customer || !roster || performance.now() < this.#askAtMs) return;
    const ask = async (wanted: string[]): Promise<boolean[][]> => {
      const asked = customer
        .linkedIn('witness')
        .map((witness) => customer.ask(witness, EXPIRED_RUNS, { contract, wanted }));
      return (await Promise.allSettled(asked)).flatMap((each) =>
        each.status === 'fulfilled' ? [each.value] : [],
      );
    };
    const expire = async (runId: string): Promise<void> => {
      await this.#taking.run(runId, () => this.archive.expire(runId, Date.now()));
      this.#hasLeftovers = true;
    };
    // A gap that is noted from here on may be newer than the answers, and so gets a sweep of its own.
    this.#askAtMs = Infinity;
    let waitMs = ASK_AGAIN_MS;
    try {
      const witnesses = keysOf(roster, 'witness').length;
      waitMs = await this.#missed.sweep(this.archive.ages.mortal, witnesses, ask, expire);
    } finally {
      this.#askWithin(waitMs);
    }
  }

  /** Deletes the runs whose last checkpoints say that they expired by then. Whether there were any. */
  async expire(byMs: number): Promise<boolean> {
    const { archive } = this;
    const { names, remains } = archive;
    for await (const { runId } of archive.ages.expiring.upTo(byMs)) {
      await this.#taking.run(runId, () => archive.expire(runId, byMs));
      this.#hasLeftovers = true;
    }
    await archive.tombstones.dropUpTo(byMs - TOMBSTONE_MS, () => Promise.resolve(true));
    if (!this.#hasLeftovers) return false;
    let hasDeleted = false;
    for await (const { key, value } of rowsOf(remains)) {
      await archive.clearAway(value);
      remains.delete(key);
      hasDeleted = true;
    }
    const release = async (infohash: Uint8Array): Promise<unknown> =>
      (await this.blobs.release(infohash, () => names.isNamed(infohash))) && this.meter.release(infohash);
    await names.collect(release, () => this.#disk.sync());
    this.#hasLeftovers = false;
    return hasDeleted;
  }

  close(): Promise<void> {
    return this.#shredder.close();
  }

  #askWithin(waitMs: number): void {
    this.#askAtMs = Math.min(this.#askAtMs, performance.now() + waitMs);
  }

  #unlessExpired(runId: string, take: () => Promise<unknown>): Promise<unknown> {
    return this.#taking.run(runId, async () => (await this.archive.hasExpired(runId)) || take());
  }

  async #keep(release: Release, from: PeerId): Promise<void> {
    const isLater = ({ party, atMs }: Release): boolean => party === release.party && atMs >= release.atMs;
    if (this.latest.fixtures.releases.some(isLater)) return;
    this.archive.names.add(DEPLOYED, [release.infohash]);
    await this.blobs.hold(release.infohash, from);
    const { releases, log } = this.latest.fixtures;
    const others = releases.filter(({ party }) => party !== release.party).slice(1 - MAX_MEMBERS);
    if (!releases.some(isLater)) this.#noteIntake({ releases: [...others, release], log });
  }

  async #obtain(holding: Holding, runId: string, from: PeerId): Promise<void> {
    if (holding.type === 'blob') {
      this.archive.names.add(runId ? ownerIn(runId, 'lot') : DEPLOYED, [infohashOfInfo(holding)]);
      return this.blobs.hold(infohashOfInfo(holding), from);
    }
    if (holding.type === 'core') {
      if (!(await this.archive.copies.has(holding.head)))
        await this.#holder.fetch(runId, holding.head, [...new Set([from, ...this.#linked.linked])]);
    } else if (((await this.archive.get(holding.runId))?.keyring?.keys.epoch.epoch ?? -1) < holding.epoch)
      throw new FreeholdError('KEY_UNAVAILABLE', "A run's keys did not come with their lot.");
  }

  #noteIntake(now: Fixtures): void {
    this.#latestRow.put(LATEST, (this.latest = { fixtures: now, takenAtMs: Date.now() }));
  }

  #assertRoomFor(pages: Page[]): void {
    this.#parts.node.health.assertRoom();
    this.meter.assertRoomFor(pages.flatMap(({ blocks }) => blocks));
  }
}

const pathOf = ({ data }: Node, id: string): string => join(data.path, 'vaults', id);
