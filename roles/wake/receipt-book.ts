// All that a wake service has on disk besides its key: receipts/CIRCLE/DATE, with the last receipt of that day from each
// executor, and the rosters by which they verify. Executors sign them all again for a service that has lost them.
import { mkdir, readdir, readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { dateOfDay, systemClock } from '../../core/node/clock.ts';
import { TEMPORARY_SUFFIX, writeDurably } from '../../core/node/durable-file.ts';
import { codeOf, FreeholdError, messageOf } from '../../core/node/errors.ts';
import type { Node } from '../../core/node/node.ts';
import { Pacer } from '../../core/node/pacer.ts';
import type { PeerId } from '../../core/node/peers.ts';
import { Rounds } from '../../core/node/rounds.ts';
import { sameBytes, toHex } from '../../core/protocol/bytes.ts';
import { type Codec, decode, encode, list, versioned } from '../../core/protocol/codec.ts';
import { type CertifiedRoster, keysOf, rosterChain } from '../../core/protocol/roster.ts';
import { dayOf } from '../../core/protocol/timer.ts';
import {
  signedReceipt,
  type SignedReceipt,
  supersedes,
  TALLY_DAYS,
  verifyReceipt,
} from '../../core/protocol/wake-receipt.ts';
import type { Contract } from './contract.ts';
import type { WakeMetrics } from './metrics.ts';

const WRITE_EVERY_MS = 30_000;
const MAX_RECEIPTS_PER_DAY = 256;
const ROSTERS_FILE = 'rosters';

const dayFile = versioned('file of receipts', 1, list(signedReceipt, MAX_RECEIPTS_PER_DAY));
export const rostersFile = versioned('file of rosters', 1, rosterChain);

type Day = Map<string, SignedReceipt>;

export const slotOfReceipt = ({ receipt: { day, executor, service } }: SignedReceipt): string =>
  `${day} ${toHex(executor)} ${service.name} ${service.url}`;

function executorsIn(rosters: CertifiedRoster[]): string[] {
  const roster = rosters.at(-1)?.roster;
  return roster ? keysOf(roster, 'executor').map(toHex) : [];
}

/** Whether it would stand up in a statement. The customer is told of one that would not. */
function isSound(shown: SignedReceipt, rosters: CertifiedRoster[], contract: Contract): boolean {
  try {
    verifyReceipt(shown, (rosters.at(-1) as CertifiedRoster).roster);
    return true;
  } catch (error) {
    contract.report('receipts', `A receipt is void: ${messageOf(error)}`);
    return false;
  }
}

function keepLater(day: Day, shown: SignedReceipt): void {
  const held = day.get(slotOfReceipt(shown));
  if (held ? supersedes(shown.receipt.tally, held.receipt.tally) : day.size < MAX_RECEIPTS_PER_DAY)
    day.set(slotOfReceipt(shown), shown);
}

export class ReceiptBook {
  readonly #node: Node;
  readonly #metrics: WakeMetrics;
  readonly #root: string;
  readonly #unwritten = new Map<Contract, Map<number, Day>>();
  readonly #writes = new Rounds(() => this.#write());
  readonly #pacer = new Pacer(systemClock, 0, () => this.#writes.request().then(() => Infinity));

  constructor(node: Node, metrics: WakeMetrics) {
    this.#node = node;
    this.#metrics = metrics;
    this.#root = join(node.data.path, 'receipts');
  }

  /** Nearly every receipt is replaced before it is written, so signatures are checked only then. */
  take(contract: Contract, from: PeerId, receipts: SignedReceipt[]): void {
    const today = dayOf(contract.clock.wallMs());
    for (const shown of receipts) {
      const { executor, day, wakes } = shown.receipt;
      if (toHex(executor) !== from || day > today + 1 || day < today - TALLY_DAYS)
        return contract.report(
          'receipts',
          "A receipt is void: it is another executor's, or its date is wrong.",
        );
      for (const { latenessMs } of wakes) this.#metrics.lateness.observe(latenessMs / 1000);
      this.#hold(contract, shown);
    }
  }

  /** Every circle that has a receipt here, whether or not it is still a customer. */
  async circles(): Promise<string[]> {
    await this.#writes.request();
    return (await this.#namesIn(this.#root)).filter((name) => /^[0-9a-f]{64}$/.test(name)).sort();
  }

  /** Call after `circles`. The dates are inclusive. */
  async read(
    circle: string,
    from: string,
    to: string,
  ): Promise<{ rosters: CertifiedRoster[]; receipts: SignedReceipt[] }> {
    const folder = join(this.#root, circle);
    const dates = (await this.#namesIn(folder)).filter(
      (name) => /^\d{4}-\d\d-\d\d$/.test(name) && name >= from && name <= to,
    );
    const receipts = [];
    for (const date of dates.sort()) receipts.push(...(await readList(join(folder, date), dayFile)));
    return { rosters: await readList(join(folder, ROSTERS_FILE), rostersFile), receipts };
  }

  close(): Promise<void> {
    this.#pacer.close();
    return this.#writes.request();
  }

  #hold(contract: Contract, shown: SignedReceipt): void {
    const days = this.#unwritten.get(contract) ?? new Map<number, Day>();
    const day = days.get(shown.receipt.day) ?? (new Map() as Day);
    keepLater(day, shown);
    this.#unwritten.set(contract, days.set(shown.receipt.day, day));
    this.#pacer.within(WRITE_EVERY_MS);
  }

  #namesIn(folder: string): Promise<string[]> {
    return readdir(folder).catch((error: unknown) =>
      codeOf(error) === 'ENOENT' ? [] : Promise.reject(error as Error),
    );
  }

  /** Never rejects. What cannot be written is kept for the next time, and wakes go on regardless. */
  async #write(): Promise<void> {
    for (const [contract, days] of [...this.#unwritten]) {
      const { circle, customer } = contract;
      const { rosters } = customer;
      this.#unwritten.delete(contract);
      contract.report('receipts', null);
      try {
        this.#node.health.assertRoom();
        const folder = join(this.#root, circle);
        // A customer can come back with another chain of rosters, which must not void what it has signed.
        const kept = await this.#update(join(folder, ROSTERS_FILE), rostersFile, (held) =>
          executorsIn(held).every((key) => executorsIn(rosters).includes(key)) ? rosters : held,
        );
        for (const [day, fresh] of days) {
          const sound = [...fresh.values()].filter((each) => isSound(each, kept, contract));
          await this.#update(join(folder, dateOfDay(day)), dayFile, (held) => {
            const merged: Day = new Map();
            for (const each of [...held, ...sound]) keepLater(merged, each);
            return [...merged.values()];
          });
        }
      } catch (error) {
        this.#node.log.error(
          { customer: circle, code: codeOf(error) },
          `Receipts cannot be written: ${messageOf(error)}`,
        );
        for (const day of days.values()) for (const each of day.values()) this.#hold(contract, each);
      }
    }
  }

  /** A damaged file is written anew. One of another format is not, since a later release may need it. */
  async #update<T>(file: string, codec: Codec<T[]>, change: (held: T[]) => T[]): Promise<T[]> {
    const held = await readList(file, codec).catch((error: unknown) =>
      codeOf(error) === 'DATA_INVALID' ? [] : Promise.reject(error as Error),
    );
    const next = change(held);
    if (sameBytes(encode(codec, next), encode(codec, held))) return next;
    await mkdir(dirname(file), { recursive: true, mode: 0o700 });
    await writeDurably(file, encode(codec, next), file + TEMPORARY_SUFFIX);
    return next;
  }
}

async function readList<T>(file: string, codec: Codec<T[]>): Promise<T[]> {
  try {
    return decode(codec, await readFile(file));
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return [];
    if (codeOf(error) === 'FORMAT_UNSUPPORTED')
      throw new FreeholdError('FORMAT_UNSUPPORTED', `${file}: ${messageOf(error)}`);
    throw new FreeholdError(
      'DATA_INVALID',
      `${file} is damaged or unreadable. Delete it and restart the service, which then asks the customer for it again.`,
    );
  }
}
