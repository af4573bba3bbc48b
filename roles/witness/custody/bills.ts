import type { Circle } from '../../../core/coordination/circle.ts';
import { padded, rowsOf } from '../../../core/journal/disk.ts';
import type { Table } from '../../../core/journal/tables.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { KeyedLock } from '../../../core/node/keyed-lock.ts';
import { sameBytes } from '../../../core/protocol/bytes.ts';
import { type Infer, struct, uint, versioned } from '../../../core/protocol/codec.ts';
import { DEFAULT, hashBill, type Payment, type SignedBill } from '../../../core/protocol/custody/bill.ts';
import type { Contract } from '../../../core/protocol/custody/contract.ts';
import { accountFields, type Docket, withPayment } from '../../../core/protocol/custody/record.ts';
import type { Roster } from '../../../core/protocol/roster.ts';

const served = versioned('served invoice', 1, struct({ ...accountFields, servedAtMs: uint }));
type Served = Infer<typeof served>;

/** The invoices that this witness has been shown. Their time runs from then, by its own clock. */
export class Bills {
  readonly #circle: Circle;
  readonly #table: Table<Served>;
  readonly #changes = new KeyedLock();

  constructor(circle: Circle) {
    this.#circle = circle;
    this.#table = circle.disk.table('custody/bills', served);
  }

  /** For one that has been verified. A period is charged once, and a number is used once. */
  serve(contract: Contract, signed: SignedBill): Promise<void> {
    return this.#changes.run(contract.id, async () => {
      const { number, periods } = signed.bill;
      const known = await this.#of(contract);
      if (known.some((each) => sameBytes(each.signed.signature, signed.signature))) return;
      const clash = known.find(
        ({ signed: { bill } }) =>
          bill.number === number || bill.periods.some((each) => periods.includes(each)),
      );
      if (clash || periods.length === 0 || known.length >= contract.periods)
        throw new FreeholdError(
          'CONFLICT',
          `Invoice ${number} has the number or a period of an earlier one.`,
        );
      const servedAtMs = Math.floor(this.#circle.clock.wallMs());
      await this.#keep(contract, { signed, declared: null, acknowledged: null, servedAtMs });
    });
  }

  pay(contract: Contract, payment: Payment, rosters: Roster[]): Promise<void> {
    return this.#changes.run(contract.id, async () => {
      const known = (await this.#of(contract)).find(({ signed }) =>
        sameBytes(hashBill(signed.bill), payment.bill),
      );
      if (!known)
        throw new FreeholdError('INVOICE_NOT_FOUND', 'This witness has not been shown that invoice.');
      await this.#keep(contract, withPayment(contract, known, payment, rosters));
    });
  }

  async accountsOf(contract: Contract): Promise<Docket['accounts']> {
    const { clock, keyPair } = this.#circle;
    return (await this.#of(contract)).map((each) => {
      const { signed, declared, acknowledged, servedAtMs } = each;
      const isUnpaid = signed.bill.amount > 0 && !declared && !acknowledged;
      const isOverdue = isUnpaid && clock.wallMs() > servedAtMs + contract.offer.dueMs;
      return { ...each, default: isOverdue ? DEFAULT.sign(hashBill(signed.bill), keyPair) : null };
    });
  }

  #keep({ id }: Contract, account: Served): Promise<void> {
    this.#table.put(`${id} ${padded(account.signed.bill.number)}`, account);
    return this.#circle.disk.sync();
  }

  async #of({ id }: Contract): Promise<Served[]> {
    const found = [];
    for await (const { value } of rowsOf(this.#table, `${id} `)) found.push(value);
    return found;
  }
}
