import { Gauge } from 'prom-client';
import { Compactor } from '../../core/journal/compactor.ts';
import { rowsOf } from '../../core/journal/disk.ts';
import type { Table } from '../../core/journal/tables.ts';
import { FreeholdError, messageOf } from '../../core/node/errors.ts';
import { Rounds } from '../../core/node/rounds.ts';
import { struct, versioned } from '../../core/protocol/codec.ts';
import { type Booked, keptUntil } from './book.ts';
import { Intake } from './intake.ts';
import { Vault, type VaultParts } from './vault.ts';

const SWEEP_MS = 1000;

/** The vaults that exist. One goes only when the last contract on it has ended, and its time of grace has too. */
export class Vaults {
  readonly #parts: VaultParts;
  /** A row is written with the vault's first contract, and deleted after its data. */
  readonly #register: Table<object>;
  readonly #open = new Map<string, { vault: Vault; intake: Intake }>();
  readonly #compactor: Compactor;
  readonly #doomed = new Set<string>();
  readonly #sweeps = new Rounds(() => this.#sweep());

  private constructor(parts: VaultParts) {
    this.#parts = parts;
    this.#compactor = new Compactor(parts.store, parts.node);
    this.#register = parts.store.table('vault-register', versioned('vault', 1, struct({})));
  }

  static async open(parts: VaultParts): Promise<Vaults> {
    const { node } = parts;
    const vaults = new Vaults(parts);
    for await (const { key } of rowsOf(vaults.#register))
      if (vaults.#isSpent(key)) vaults.#doomed.add(key);
      else await vaults.#load(key);
    const timer = setInterval(() => void vaults.#sweeps.request(), SWEEP_MS).unref();
    node.onClose(async () => {
      clearInterval(timer);
      await vaults.#sweeps.latest;
      for (const { vault } of vaults.#open.values()) await vault.close();
    });
    new Gauge({
      name: 'freehold_custody_bytes',
      help: 'Bytes that contracts have reserved, and how many of those are used.',
      labelNames: ['kind'],
      registers: [node.metrics],
      collect(): void {
        this.set({ kind: 'reserved' }, vaults.reservedBytes());
        this.set(
          { kind: 'used' },
          vaults.all.reduce((sum, { meter }) => sum + meter.usedBytes, 0),
        );
      },
    });
    return vaults;
  }

  get all(): Vault[] {
    return [...this.#open.values()].map(({ vault }) => vault);
  }

  /** A vault whose contracts have ended takes up what it has, until it goes. */
  reservedBytes(except?: string): number {
    const others = this.all.filter(({ id }) => id !== except);
    return others.reduce((sum, { quotaBytes, meter }) => sum + Math.max(quotaBytes, meter.usedBytes), 0);
  }

  find(id: string): Vault | undefined {
    return this.#open.get(id)?.vault;
  }

  of({ vault }: Booked): Vault {
    const found = this.find(vault);
    if (found) return found;
    throw new FreeholdError('CONTRACT_NOT_FOUND', 'The contract has ended, and its data has been deleted.');
  }

  problemOf({ vault }: Booked): string | null {
    return this.#open.get(vault)?.intake.problem ?? null;
  }

  /** `book` must store the vault's contract in the same tick. */
  async provide(id: string, book: () => Promise<void>): Promise<void> {
    this.#register.put(id, {});
    await book();
    if (!this.#open.has(id)) await this.#load(id);
    this.#open.get(id)?.intake.review();
  }

  review(circle: string): void {
    for (const { vault, intake } of this.#open.values()) if (vault.circle === circle) intake.review();
  }

  async #load(id: string): Promise<void> {
    const vault = await Vault.open(this.#parts, id);
    this.#open.set(id, { vault, intake: new Intake(this.#parts.node, this.#parts.store, vault) });
  }

  #isSpent(id: string): boolean {
    return this.#parts.book.contractsOn(id).every((each) => keptUntil(each) < Date.now());
  }

  async #expireRuns(): Promise<void> {
    // Apart from the sweep, which no customer's silence may hold up.
    for (const vault of this.all) vault.askAboutExpiries().catch(() => undefined);
    for (const vault of this.all)
      if (await vault.expire(Date.now() - this.#parts.graceMs)) this.#compactor.noteDeletion();
    await this.#compactor.ifWorthwhile();
  }

  async #sweep(): Promise<void> {
    const { log } = this.#parts.node;
    await this.#expireRuns().catch((error: unknown) =>
      log.warn(`Expired runs were not deleted: ${messageOf(error)}`),
    );
    for (const [id, { vault }] of this.#open) {
      if (!this.#isSpent(id)) continue;
      this.#open.delete(id);
      this.#doomed.add(id);
      await vault.close();
    }
    for (const id of this.#doomed) {
      this.#doomed.delete(id);
      try {
        await Vault.destroy(this.#parts, id);
        this.#register.delete(id);
        log.info({ vault: id }, 'The data of an ended contract has been deleted.');
      } catch (error) {
        log.error(
          { vault: id },
          `The data of an ended contract stays until the next start: ${messageOf(error)}`,
        );
      }
    }
  }
}
