import { DEMAND, DOCKET, PAID } from '../../core/coordination/custody/calls.ts';
import type { Inquiry } from '../../core/coordination/custody/report.ts';
import type { Testimony } from '../../core/coordination/custody/testimony.ts';
import type { Customer } from '../../core/coordination/vendors/customer.ts';
import type { Customers } from '../../core/coordination/vendors/customers.ts';
import { padded } from '../../core/journal/disk.ts';
import type { Store } from '../../core/journal/store.ts';
import type { Table } from '../../core/journal/tables.ts';
import type { NodeKeys } from '../../core/keys/identity.ts';
import { atMost } from '../../core/node/at-most.ts';
import { FreeholdError, messageOf } from '../../core/node/errors.ts';
import { KeyedLock } from '../../core/node/keyed-lock.ts';
import type { Node } from '../../core/node/node.ts';
import type { PeerId } from '../../core/node/peers.ts';
import { fromHex, sameBytes, toHex } from '../../core/protocol/bytes.ts';
import { versioned } from '../../core/protocol/codec.ts';
import {
  BILL,
  chargesFor,
  demand,
  type Demand,
  MAX_PERIODS_PER_BILL,
  signPayment,
  totalOf,
} from '../../core/protocol/custody/bill.ts';
import { settledAt } from '../../core/protocol/custody/contract.ts';
import {
  absorb,
  accountNumbered,
  custodyRecord,
  type CustodyRecord,
  emptyRecord,
  rulingsIn,
  wantedFrom,
  withPayment,
} from '../../core/protocol/custody/record.ts';
import type { Book, Booked } from './book.ts';
import { ownLinkOf } from './sales.ts';

const TICK_MS = 250;
const LONGEST_PAUSE_MS = 60_000;
const CONTRACTS_AT_ONCE = 32;
const ASK = { deadlineMs: 5000 };

export interface AccountParts {
  node: Node;
  store: Store;
  keys: NodeKeys;
  book: Book;
  customers: Customers;
}

/** Collects what the witnesses have signed, bills from it, and shows them the invoices. No executor has a part in that. */
export class Accounts {
  readonly #parts: AccountParts;
  /** By contract. */
  readonly #records: Table<CustodyRecord>;
  /** By number, which counts all of this custodian's invoices. */
  readonly #demands: Table<Demand>;
  readonly #changes = new KeyedLock();
  readonly #nextAtMs = new Map<string, number>();
  #lastNumber = 0;

  private constructor(parts: AccountParts) {
    this.#parts = parts;
    this.#records = parts.store.table('records', custodyRecord);
    this.#demands = parts.store.table('invoices', versioned('issued invoice', 1, demand));
  }

  static async open(parts: AccountParts): Promise<Accounts> {
    const accounts = new Accounts(parts);
    const [last] = await accounts.#demands.scan({ reverse: true, limit: 1 });
    accounts.#lastNumber = Number(last?.key ?? 0);
    const timer = setInterval(() => void accounts.#collectWhatIsDue(), TICK_MS).unref();
    parts.node.onClose(() => clearInterval(timer));
    return accounts;
  }

  /** Brings the record up to date from the witnesses that are linked, and tells them what they lack. */
  async collect({ hash, id, circle, jury }: Booked): Promise<Inquiry> {
    const { node, customers } = this.#parts;
    const customer = customers.get(circle);
    const confer = (juror: PeerId): Promise<Testimony[]> =>
      Promise.resolve(customer?.linked.has(juror) ? this.#confer(hash, customer, juror) : undefined).then(
        (said) => (said ? [said] : []),
        (error: unknown) => {
          node.log.debug({ contract: id }, `Asking a witness for its evidence failed: ${messageOf(error)}`);
          return [];
        },
      );
    const testimonies = (await Promise.all(jury.map(toHex).map(confer))).flat();
    return { record: await this.#recordOf(id), testimonies };
  }

  /** Bills every receipt that is on no invoice yet. Undefined if there is none. */
  async issue(contract: Booked): Promise<Demand | undefined> {
    const { keys } = this.#parts;
    await this.collect(contract);
    let issued: Demand | undefined;
    await this.#change(contract.id, (record) => {
      const billed = new Set(record.accounts.flatMap(({ signed }) => signed.bill.periods));
      const periods = rulingsIn(record, contract)
        .flatMap((each) => (each.type === 'receipt' && !billed.has(each.period) ? [each.period] : []))
        .slice(0, MAX_PERIODS_PER_BILL);
      if (periods.length === 0) return false;
      const receipts = periods.map((period) => record.periods[period] ?? []);
      const link = ownLinkOf(keys, contract, periods.at(-1) as number);
      const amount = totalOf(chargesFor(contract, receipts, link));
      const bill = {
        contract: contract.hash,
        number: ++this.#lastNumber,
        issuedAtMs: Date.now(),
        amount,
        periods,
        link,
      };
      issued = { signed: { bill, signature: BILL.sign(bill, keys.keyPair) }, receipts };
      this.#demands.put(padded(bill.number), issued);
      record.accounts.push({ signed: issued.signed, declared: null, acknowledged: null, defaults: [] });
      return true;
    });
    if (issued) await this.collect(contract);
    return issued;
  }

  async demandNumbered(number: number): Promise<Demand> {
    const found = await this.#demands.get(padded(number));
    if (!found)
      throw new FreeholdError('INVOICE_NOT_FOUND', `This custodian has issued no invoice ${number}.`);
    return found;
  }

  async lastNumberAmong(contracts: Booked[]): Promise<number | undefined> {
    const records = await Promise.all(contracts.map(({ id }) => this.#recordOf(id)));
    const numbers = records.flatMap(({ accounts }) => accounts.map(({ signed }) => signed.bill.number));
    return numbers.sort((a, b) => a - b).at(-1);
  }

  /** Signs that the money has come. */
  async acknowledge(contract: Booked, number: number, reference: string): Promise<void> {
    const { keys, book } = this.#parts;
    await this.#change(contract.id, (record) => {
      const known = accountNumbered(record, number);
      if (!known) throw new FreeholdError('INVOICE_NOT_FOUND', `${contract.name} has no invoice ${number}.`);
      const payment = signPayment(known.signed.bill, reference, keys.keyPair);
      Object.assign(known, withPayment(contract, known, payment, book.rostersOf(contract.circle)));
      return true;
    });
  }

  async #collectWhatIsDue(): Promise<void> {
    const nowMs = Date.now();
    const due = this.#parts.book.all.filter(
      (each) => settledAt(each) > nowMs && (this.#nextAtMs.get(each.id) ?? 0) <= nowMs,
    );
    for (const { id } of due) this.#nextAtMs.set(id, Infinity);
    await atMost(CONTRACTS_AT_ONCE, due, async (contract) => {
      // Only a failure of this node's own disk gets here, and its health reports that.
      await this.collect(contract).catch(() => undefined);
      this.#nextAtMs.set(contract.id, Date.now() + Math.min(contract.offer.periodMs / 2, LONGEST_PAUSE_MS));
    });
  }

  async #confer(hash: Uint8Array, customer: Customer, juror: PeerId): Promise<Testimony> {
    const { book } = this.#parts;
    const contract = book.get(hash);
    const before = await this.#recordOf(contract.id);
    const request = { contract: hash, from: wantedFrom(before, fromHex(juror)), notice: contract.notice };
    const said = await customer.ask(juror, DOCKET, request, ASK);
    book.keepChain(contract.circle, customer.rosters);
    const evidence = { juror: fromHex(juror), shown: said.docket, rosters: book.rostersOf(contract.circle) };
    await this.#change(contract.id, (record) => absorb(record, contract, evidence));
    await book.note(hash, said.notice);

    for (const { signed, acknowledged } of before.accounts) {
      const theirs = said.docket.accounts.find((each) => sameBytes(each.signed.signature, signed.signature));
      if (!theirs)
        await customer.ask(juror, DEMAND, {
          contract: hash,
          wanted: await this.demandNumbered(signed.bill.number),
        });
      if (acknowledged && !theirs?.acknowledged)
        await customer.ask(juror, PAID, { contract: hash, wanted: acknowledged }, ASK);
    }
    return said;
  }

  async #recordOf(id: string): Promise<CustodyRecord> {
    return (await this.#records.get(id)) ?? emptyRecord();
  }

  /** `edit` says whether it changed anything. What it writes besides is stored with the record. */
  #change(id: string, edit: (record: CustodyRecord) => boolean): Promise<void> {
    return this.#changes.run(id, async () => {
      const record = await this.#recordOf(id);
      if (!edit(record)) return;
      this.#records.put(id, record);
      await this.#parts.store.sync();
    });
  }
}
