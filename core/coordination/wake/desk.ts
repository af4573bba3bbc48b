import { Allowance } from '../../node/allowance.ts';
import type { Clock } from '../../node/clock.ts';
import { FreeholdError } from '../../node/errors.ts';
import type { Engagement } from '../../protocol/engagement.ts';
import type { Service } from '../../protocol/wake-receipt.ts';
import type { VendorCall } from '../vendors/calls.ts';
import type { Vendors } from '../vendors/vendors.ts';
import { type Listing, MAX_TIMERS_PER_READ, shortened, type Stretch } from './calls.ts';

/** What one service may ask of one member in a second, counted in timers. Any call counts as a few. */
export const TIMERS_PER_SECOND = 30_000;
const TIMERS_PER_CALL = 8;
const TIMERS_PER_READ = 256;

export const serviceOf = ({ name, urls }: Engagement): Service => ({ name, url: urls[0] ?? '' });

/** Where a member answers wake services, each at no more than its own rate. */
export class Desk {
  readonly #vendors: Vendors;
  readonly #clock: Clock;
  readonly #allowances = new Map<string, Allowance>();

  constructor(vendors: Vendors, clock: Clock) {
    this.#vendors = vendors;
    this.#clock = clock;
    vendors.engagements.on('change', () => this.#allowances.clear());
  }

  serve<Q, A>(
    call: VendorCall<Q, A>,
    costOf: (request: Q) => number,
    handler: (request: Q, from: Engagement) => Promise<A>,
  ): void {
    this.#vendors.serve(call, (request, { engagements }) => {
      const [engagement] = engagements.toSorted((a, b) => (a.name < b.name ? -1 : 1)) as [Engagement];
      const allowance =
        this.#allowances.get(engagement.name) ?? new Allowance(this.#clock, TIMERS_PER_SECOND);
      this.#allowances.set(engagement.name, allowance);
      const cost = TIMERS_PER_CALL + costOf(request);
      if (allowance.take(cost) < cost)
        throw new FreeholdError('EXECUTOR_BUSY', 'This service asks too much of the circle. Slow down.');
      return handler(request, engagement);
    });
  }

  serveListing(call: VendorCall<Stretch, Listing>, read: (stretch: Stretch) => Promise<Listing>): void {
    const limitOf = ({ limit }: Stretch): number => Math.min(Math.max(limit, 1), MAX_TIMERS_PER_READ);
    this.serve(
      call,
      (stretch) => TIMERS_PER_READ + limitOf(stretch),
      async (stretch) => {
        const listing = await read({ ...stretch, limit: limitOf(stretch) });
        return { ...listing, fault: shortened(listing.fault) };
      },
    );
  }
}
