import { FreeholdError } from '../errors.ts';
import type { HostPort } from '../network.ts';
import { type DhtPlace, ipv4Of, openBootstrapDht } from './dht.ts';

const GREET_OTHERS_MS = 5000;

export interface BootstrapOptions extends DhtPlace {
  /** The address at which others reach this node. By default `host`, which then cannot be 0.0.0.0. */
  advertise?: string;
  /** More bootstrap nodes of the same DHT. They need not be up. */
  others?: HostPort[];
}

export interface Bootstrap {
  readonly address: HostPort;
  close(): Promise<void>;
}

/** A node of a private DHT, at which members find each other. It stores nothing, and holds no key of a circle. */
export async function startBootstrap(options: BootstrapOptions): Promise<Bootstrap> {
  const { network, others = [], advertise = options.host } = options;
  if (advertise === '0.0.0.0')
    throw new FreeholdError(
      'CONFIG_INVALID',
      'A bootstrap node must know the address at which others reach it. Give that in place of 0.0.0.0.',
    );
  const host = await ipv4Of(network, advertise);
  const dht = await openBootstrapDht(options, host);

  // A ping puts each node in the other's routing table.
  const greet = async (other: HostPort): Promise<unknown> =>
    dht.ping({ host: await ipv4Of(network, other.host), port: other.port });
  const greetAll = (): void => void Promise.allSettled(others.map(greet));
  const timer = setInterval(greetAll, GREET_OTHERS_MS).unref();
  greetAll();

  let closed: Promise<void> | undefined;
  return {
    address: { host, port: dht.localAddress().port },
    close(): Promise<void> {
      clearInterval(timer);
      return (closed ??= dht.destroy({ force: true }));
    },
  };
}
