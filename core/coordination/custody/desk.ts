import { Allowance } from '../../node/allowance.ts';
import { ERRORS, FreeholdError } from '../../node/errors.ts';
import type { PeerId } from '../../node/peers.ts';
import type { Circle } from '../circle.ts';
import type { VendorCall } from '../vendors/calls.ts';
import type { Vendors } from '../vendors/vendors.ts';

/** What one custodian may ask of one member in a second, by kind of call. */
export const READS_PER_SECOND = 20_000;
export const INQUIRIES_PER_SECOND = 512;
export const DEMANDS_PER_SECOND = 16;

export type ServeCustodians = <Q, A>(
  call: VendorCall<Q, A>,
  perSecond: number,
  handler: (request: Q, from: PeerId) => Promise<A>,
) => void;

/** Where a member answers custodians. */
export function deskOf({ vendors, circle }: { vendors: Vendors; circle: Circle }): ServeCustodians {
  return (call, perSecond, handler) => {
    const allowances = new Map<PeerId, Allowance>();
    vendors.serve(call, async (request, { peer }) => {
      const allowance = allowances.get(peer) ?? new Allowance(circle.clock, perSecond);
      allowances.set(peer, allowance);
      if (!allowance.takeAll(1))
        throw new FreeholdError('RATE_LIMITED', 'This custodian asks too much of the circle.');
      try {
        return await handler(request, peer);
      } catch (error) {
        const { code } = FreeholdError.from(error);
        if (ERRORS[code].status < 500) throw error;
        // A fault of this node's own may name a path.
        circle.note('Answering a custodian', error);
        throw new FreeholdError(code, `It failed with ${code}.`);
      }
    });
  };
}
