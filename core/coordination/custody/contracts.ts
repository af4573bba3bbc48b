import { EventEmitter } from 'node:events';
import { rowsOf } from '../../journal/disk.ts';
import type { Table } from '../../journal/tables.ts';
import { FreeholdError } from '../../node/errors.ts';
import { didYouMean } from '../../node/suggest.ts';
import { toHex } from '../../protocol/bytes.ts';
import {
  type Contract,
  contractFile,
  type ContractFile,
  MAX_CONTRACTS,
  type Notice,
  phaseOf,
  readContract,
  rostersOf,
  settledAt,
  withNotice,
} from '../../protocol/custody/contract.ts';
import { hashEngagement } from '../../protocol/engagement.ts';
import { unlessInvalid } from '../../protocol/protocol-error.ts';
import type { Roster } from '../../protocol/roster.ts';
import type { Circle } from '../circle.ts';
import { Gossip } from '../gossip.ts';
import type { Vendors } from '../vendors/vendors.ts';

const REVIEW_MS = 5000;
/** A settled contract is listed for this long, and then leaves room for another. */
const LISTED_MS = 90 * 24 * 3_600_000;
const MIN_ID_DIGITS = 8;

export const noSuchContract = (id: Uint8Array): FreeholdError =>
  new FreeholdError('CONTRACT_NOT_FOUND', `No contract ${toHex(id).slice(0, 16)} is known here.`);

/** By the start of an id, or by a name, which one circle's contract shares with its renewals. Oldest first. */
export function contractsCalled<C extends Contract>(name: string, among: C[]): C[] {
  const byId = among.filter(({ id }) => name.length >= MIN_ID_DIGITS && id.startsWith(name.toLowerCase()));
  const found = byId.length > 0 ? byId : among.filter((each) => each.name === name);
  const circles = new Set(found.map(({ engagement }) => toHex(engagement.circle)));
  if (byId.length <= 1 && circles.size === 1)
    return found.sort((a, b) => a.engagement.issuedAtMs - b.engagement.issuedAtMs);
  const hint =
    found.length > 0
      ? ' Give its id.'
      : didYouMean(
          name,
          among.map((each) => each.name),
        );
  throw new FreeholdError(
    'CONTRACT_NOT_FOUND',
    `${found.length > 0 ? 'More than one' : 'No'} contract is called ${JSON.stringify(name)}.${hint} \`freehold custody list\` shows them.`,
  );
}

/** The circle's contracts for custody. Both parties have signed each, and a notice only shortens one, so they need no order. */
export class Contracts extends EventEmitter<{ change: [] }> {
  readonly #circle: Circle;
  readonly #table: Table<ContractFile>;
  readonly #held = new Map<string, Contract>();
  readonly #gossip: Gossip<'contracts'>;

  private constructor(circle: Circle) {
    super();
    this.#circle = circle;
    this.#table = circle.disk.table('contracts', contractFile);
    this.#gossip = new Gossip(circle, 'contracts', {
      all: () => this.all,
      merge: (theirs) => this.#merge(theirs),
    });
  }

  static async open(circle: Circle, vendors: Vendors): Promise<Contracts> {
    const contracts = new Contracts(circle);
    for await (const { key, value } of rowsOf(contracts.#table))
      contracts.#held.set(key, readContract(value, contracts.rosters));
    let pinned = '';
    const review = (): void => {
      const unsettled = contracts.all.filter((each) => settledAt(each) > circle.clock.wallMs());
      const ids = unsettled.map(({ id }) => id).join();
      if (ids !== pinned) vendors.pin(unsettled.map(({ signed }) => signed.order));
      pinned = ids;
    };
    contracts.on('change', review);
    circle.repeat('Reviewing contracts', REVIEW_MS, () => Promise.resolve(review()));
    contracts.#gossip.start();
    return contracts;
  }

  get rosters(): Roster[] {
    return rostersOf(this.#circle.id, this.#circle.rosters);
  }

  get all(): Contract[] {
    return [...this.#held.values()];
  }

  get inForce(): Contract[] {
    return this.all.filter((each) => phaseOf(each, this.#circle.clock.wallMs()) === 'in force');
  }

  get(id: Uint8Array): Contract {
    const found = this.#held.get(toHex(id));
    if (!found) throw noSuchContract(id);
    return found;
  }

  /** Resolves once this node has every contract and notice that a majority of the witnesses have. */
  refresh(): Promise<void> {
    return this.#gossip.spread();
  }

  /** Resolves once a majority of the witnesses have it. */
  async publish(file: ContractFile): Promise<Contract> {
    await this.#merge([file]);
    await this.#gossip.spread();
    await this.#gossip.tellAll();
    return this.get(hashEngagement(file.signed.order.engagement));
  }

  /** The other members hear of it in their own time. */
  note({ signed }: Contract, notice: Notice): Promise<void> {
    return this.#merge([{ signed, notice }]);
  }

  async #merge(shown: ContractFile[]): Promise<void> {
    const { rosters } = this;
    const isSpent = (contract: Contract): boolean =>
      settledAt(contract) + LISTED_MS < this.#circle.clock.wallMs();
    for (const { id } of this.all.filter(isSpent)) {
      this.#held.delete(id);
      this.#table.delete(id);
    }
    const keep = (next: Contract): void => {
      const known = this.#held.get(next.id);
      if (next === known || (!known && (isSpent(next) || this.#held.size >= MAX_CONTRACTS))) return;
      this.#held.set(next.id, next);
      this.#table.put(next.id, next);
      this.#gossip.changed();
      this.emit('change');
    };
    for (const file of shown) {
      const known = this.#held.get(toHex(hashEngagement(file.signed.order.engagement)));
      keep(known ? withNotice(known, file.notice, rosters) : readContract(file, rosters));
    }
    for (const { renews } of this.all) {
      const renewed = renews && this.#held.get(toHex(renews.contract));
      if (renewed) keep(unlessInvalid(() => withNotice(renewed, renews, rosters)) ?? renewed);
    }
    if (shown.length > 0) await this.#circle.disk.sync();
  }
}
