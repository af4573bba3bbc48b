import type { Customer } from '../../core/coordination/vendors/customer.ts';
import { Customers } from '../../core/coordination/vendors/customers.ts';
import { NEWS, STANDING, wakeTerms } from '../../core/coordination/wake/calls.ts';
import { systemClock } from '../../core/node/clock.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import type { Node } from '../../core/node/node.ts';
import { Pacer } from '../../core/node/pacer.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { decode } from '../../core/protocol/codec.ts';
import type { Engagement } from '../../core/protocol/engagement.ts';
import type { KeyPair } from '../../core/protocol/signature.ts';
import { Account } from './account.ts';
import { Contract, type Vendor } from './contract.ts';
import type { CustomerList } from './customer-list.ts';

/** For all customers together, in equal shares. */
const MAX_TIMERS_HELD = 1_000_000;
const RELOAD_MS = 2000;

export const notListed = (circle: string): string =>
  `This service admits only circles that it lists, and ${circle} is not one.`;

export interface AccountParts {
  node: Node;
  keyPair: KeyPair;
  vendor: Vendor;
  list: CustomerList;
  maxCustomers: number;
}

/** Keeps an account for each circle that has hired this service and that its policy admits. */
export class Accounts {
  readonly customers: Customers;
  readonly #parts: AccountParts;
  readonly #open = new Map<Customer, Account>();
  readonly #reloads = new Pacer(systemClock, 0, () => this.#reload().then(() => RELOAD_MS));

  constructor(parts: AccountParts) {
    const { node, keyPair } = parts;
    this.#parts = parts;
    this.customers = new Customers({
      ...node,
      keyPair,
      role: 'wake',
      admit: (...asked) => this.#admit(...asked),
    })
      .on('arrival', (customer) => this.#review(customer))
      .on('departure', (customer) => this.#shut(customer));
    this.customers.serve(NEWS, (news, { peer, customer }) => {
      this.#open.get(customer)?.takeNews(peer, news);
      return {};
    });
    this.customers.serve(
      STANDING,
      (_, { customer }) => this.#open.get(customer)?.standing() ?? notListed(toHex(customer.id)),
    );
    this.#reloads.within(RELOAD_MS);
  }

  get all(): Account[] {
    return [...this.#open.values()];
  }

  async close(): Promise<void> {
    this.#reloads.close();
    await this.customers.close();
    for (const account of this.all) account.close();
  }

  async #admit({ terms }: Engagement, customer: Customer): Promise<void> {
    const { list, maxCustomers } = this.#parts;
    const circle = toHex(customer.id);
    decode(wakeTerms, terms);
    if (!list.termsFor(circle)) await this.#reload();
    if (!list.termsFor(circle)) throw new FreeholdError('UNAUTHORIZED', notListed(circle));
    if (!this.#open.has(customer) && this.#open.size >= maxCustomers)
      throw new FreeholdError('LIMIT_EXCEEDED', 'This service takes no more customers.');
  }

  async #reload(): Promise<void> {
    await this.#parts.list.reload();
    for (const customer of this.customers.all) this.#review(customer);
  }

  #review(customer: Customer): void {
    const { node, vendor, list } = this.#parts;
    const listed = list.termsFor(toHex(customer.id));
    const account = this.#open.get(customer);
    if (!listed || node.closing.aborted) return this.#shut(customer);
    if (account) return void (account.contract.allowance.perSecond = listed.wakesPerSecond);
    const contract = new Contract(customer, vendor, listed.wakesPerSecond);
    this.#open.set(customer, new Account(contract, () => MAX_TIMERS_HELD / this.#open.size));
    node.log.info({ customer: contract.circle }, 'A customer is being served.');
  }

  #shut(customer: Customer): void {
    this.#open.get(customer)?.close();
    if (this.#open.delete(customer))
      this.#parts.node.log.info({ customer: toHex(customer.id) }, 'A customer is no longer served.');
  }
}
