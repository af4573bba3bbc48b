import { Allowance } from '../../node/allowance.ts';
import { FreeholdError } from '../../node/errors.ts';
import type { Engagement } from '../../protocol/engagement.ts';
import type { Service } from '../../protocol/wake-receipt.ts';
import type { Circle } from '../circle.ts';
import type { VendorCall } from '../vendors/calls.ts';
import type { Vendors } from '../vendors/vendors.ts';
import { type Listing, MAX_TIMERS_PER_READ, shortened, type Stretch, TIMERS_PER_SECOND } from './calls.ts';

/** Any call costs as much as so many timers, and a search of a tree more. */
const CALL_COST = 4;
const SEARCH_COST = 32;

export const serviceOf = ({ name, urls }: Engagement): Service => ({ name, url: urls[0] ?? '' });

/** Where a member answers wake services. Each has an allowance for each kind of call, counted in timers. */
export class Desk {
  readonly #vendors: Vendors;
  readonly #circle: Circle;
  readonly #allowances = new Map<string, Allowance>();

  constructor(vendors: Vendors, circle: Circle) {
    this.#vendors = vendors;
    this.#circle = circle;
    vendors.engagements.on('change', () => this.#allowances.clear());
  }

  serve<Q, A>(
    call: VendorCall<Q, A>,
    costOf: (request: Q) => number,
    handler: (request: Q, from: Engagement, allowance: Allowance) => Promise<A>,
  ): void {
    this.#vendors.serve(call, async (request, { engagements }) => {
      const [engagement] = engagements.toSorted((a, b) => (a.name < b.name ? -1 : 1)) as [Engagement];
      const name = `${call.method} ${engagement.name}`;
      const allowance = this.#allowances.get(name) ?? new Allowance(this.#circle.clock, TIMERS_PER_SECOND);
      this.#allowances.set(name, allowance);
      if (!allowance.takeAll(CALL_COST + costOf(request)))
        throw new FreeholdError('EXECUTOR_BUSY', 'This service asks too much of the circle. Slow down.');
      try {
        return await handler(request, engagement, allowance);
      } catch (error) {
        // The message may name a run or a path, so the service gets only the code.
        this.#circle.note('Answering a wake service', error);
        const { code } = FreeholdError.from(error);
        throw new FreeholdError(code, `It failed with ${code}.`);
      }
    });
  }

  /** The whole limit is taken in advance, so that many calls at once cannot overdraw the allowance. */
  serveListing(call: VendorCall<Stretch, Listing>, read: (stretch: Stretch) => Promise<Listing>): void {
    const limitOf = ({ limit }: Stretch): number => Math.min(Math.max(limit, 1), MAX_TIMERS_PER_READ);
    this.serve(
      call,
      (stretch) => SEARCH_COST + limitOf(stretch),
      async (stretch, _, allowance) => {
        const listing = await read({ ...stretch, limit: limitOf(stretch) });
        allowance.refund(limitOf(stretch) - listing.timers.length);
        return { ...listing, fault: shortened(listing.fault) };
      },
    );
  }
}
