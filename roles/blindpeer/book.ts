import { EventEmitter } from 'node:events';
import { noSuchContract } from '../../core/coordination/custody/contracts.ts';
import { type Disk, rowsOf } from '../../core/journal/disk.ts';
import type { Table } from '../../core/journal/tables.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { fromHex, sameBytes, toHex } from '../../core/protocol/bytes.ts';
import { type Infer, struct, text, uint, versioned } from '../../core/protocol/codec.ts';
import {
  type Contract,
  contractFile,
  endOf,
  type Notice,
  readContract,
  rostersOf,
  withNotice,
} from '../../core/protocol/custody/contract.ts';
import { ATTEMPTS } from '../../core/protocol/custody/sitting.ts';
import {
  type CertifiedRoster,
  hashRoster,
  type Roster,
  rosterChain,
  verifyRosters,
} from '../../core/protocol/roster.ts';

const booking = versioned(
  'booked contract',
  1,
  struct({ file: contractFile, vault: text(64), changedAtMs: uint }),
);

export interface Booked extends Contract {
  circle: string;
  /** Where its data is kept. A renewal has that of the contract before it. */
  vault: string;
  changedAtMs: number;
}

/** A witness may hear of a notice late, or be late with its last challenge. The data waits a period for either. */
export function keptUntil(booked: Booked): number {
  const { periodMs, responseMs, keepMs } = booked.offer;
  return Math.max(endOf(booked), booked.changedAtMs) + periodMs + ATTEMPTS * responseMs + keepMs;
}

/** Every contract that this custodian has signed, and the rosters by which each customer's signatures verify. */
export class Book extends EventEmitter<{ change: [] }> {
  readonly #disk: Disk;
  readonly #bookings: Table<Infer<typeof booking>>;
  readonly #chains: Table<CertifiedRoster[]>;
  readonly #contracts = new Map<string, Booked>();
  readonly #byVault = new Map<string, Map<string, Booked>>();
  readonly #rosters = new Map<string, CertifiedRoster[]>();

  private constructor(disk: Disk) {
    super();
    this.#disk = disk;
    this.#bookings = disk.table('contracts', booking);
    this.#chains = disk.table('rosters', versioned('roster chain', 1, rosterChain));
  }

  static async open(disk: Disk): Promise<Book> {
    const book = new Book(disk);
    for await (const { key, value } of rowsOf(book.#chains)) book.#rosters.set(key, value);
    for await (const { value } of rowsOf(book.#bookings)) {
      const circle = toHex(value.file.signed.order.engagement.circle);
      book.#remember({ ...readContract(value.file, book.rostersOf(circle)), ...value, circle });
    }
    return book;
  }

  get all(): Booked[] {
    return [...this.#contracts.values()];
  }

  find(id: Uint8Array): Booked | undefined {
    return this.#contracts.get(toHex(id));
  }

  get(id: Uint8Array): Booked {
    const found = this.find(id);
    if (!found) throw noSuchContract(id);
    return found;
  }

  contractsOn(vault: string): Booked[] {
    return [...(this.#byVault.get(vault)?.values() ?? [])];
  }

  chainOf(circle: string): CertifiedRoster[] {
    return this.#rosters.get(circle) ?? [];
  }

  rostersOf(circle: string): Roster[] {
    return rostersOf(fromHex(circle), this.chainOf(circle));
  }

  /** A founder could sign a second chain that leaves its witnesses out. Returns the longer of the two, if they are one. */
  reconcile(circle: string, shown: CertifiedRoster[]): CertifiedRoster[] {
    const known = this.chainOf(circle);
    const isSame = (one: CertifiedRoster, version: number): boolean =>
      !shown[version] || sameBytes(hashRoster(one.roster), hashRoster(shown[version].roster));
    if (!known.every(isSame))
      throw new FreeholdError(
        'CERTIFICATE_INVALID',
        'These are not the rosters under which the circle has hired.',
      );
    const chain = [...known, ...shown.slice(known.length)];
    verifyRosters(fromHex(circle), chain, known.length);
    return chain;
  }

  /** For a chain that has been reconciled. */
  keepChain(circle: string, chain: CertifiedRoster[]): void {
    if (chain.length <= this.chainOf(circle).length) return;
    this.#rosters.set(circle, chain);
    this.#chains.put(circle, chain);
  }

  /** Resolves once they are on disk, all or none. */
  async keep(...contracts: Omit<Booked, 'changedAtMs'>[]): Promise<void> {
    for (const contract of contracts) {
      const booked = { ...contract, changedAtMs: Date.now() };
      this.#remember(booked);
      this.#bookings.put(booked.id, { ...booked, file: booked });
    }
    await this.#disk.sync();
    this.emit('change');
  }

  async note(id: Uint8Array, notice: Notice | null): Promise<Booked> {
    const known = this.get(id);
    const next = withNotice(known, notice, this.rostersOf(known.circle));
    if (next !== known) await this.keep({ ...known, notice });
    return this.get(id);
  }

  #remember(booked: Booked): void {
    this.#contracts.set(booked.id, booked);
    this.#byVault.set(
      booked.vault,
      (this.#byVault.get(booked.vault) ?? new Map<string, Booked>()).set(booked.id, booked),
    );
  }
}
