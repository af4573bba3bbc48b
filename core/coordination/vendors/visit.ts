import { Registry } from 'prom-client';
import { systemClock } from '../../node/clock.ts';
import { FreeholdError, messageOf } from '../../node/errors.ts';
import type { Network } from '../../node/network.ts';
import type { Logger } from '../../node/node.ts';
import type { PeerId } from '../../node/peers.ts';
import { WebLinks } from '../../node/swarm/web-links.ts';
import type { KeyPair } from '../../protocol/signature.ts';
import type { AskOptions } from '../circle.ts';
import { type Call, Exchange } from './calls.ts';
import { dialVendor } from './dial.ts';

export interface Address {
  url: string;
  ca: string | null;
  network: Network;
}

export interface Visit {
  /** The key that answered. */
  vendor: PeerId;
  ask: <Q, A>(call: Call<Q, A>, request: Q, options?: AskOptions) => Promise<A>;
}

/** Speaks with a vendor as no member of a circle. A member's own key would displace its standing link. */
export async function visit<T>(
  { url, ca, network }: Address,
  as: { keyPair: KeyPair; log: Logger },
  business: (link: Visit) => Promise<T>,
): Promise<T> {
  const links = new WebLinks({ ...as, metrics: new Registry() });
  const exchange = new Exchange(links, systemClock, { count: () => 0, catchUp: () => Promise.resolve() });
  // A vendor's socket does not hold the process open.
  const awake = setInterval(() => undefined, 60_000);
  try {
    const vendor = await dialVendor(url, ca, network)
      .then((socket) => links.join(socket, () => undefined))
      .catch((error: unknown) => {
        if (error instanceof FreeholdError) throw error;
        throw new FreeholdError('PEER_UNREACHABLE', `No vendor answers at ${url}: ${messageOf(error)}.`);
      });
    return await business({
      vendor,
      ask: (call, request, options) => exchange.ask(vendor, call, request, options),
    });
  } finally {
    await links.close();
    clearInterval(awake);
  }
}
