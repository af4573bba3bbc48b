// What `doctor` asks of the network, from a port of its own.
import type { KeyPair } from '../../protocol/signature.ts';
import type { HostPort, RelayAddress } from '../network.ts';
import { type DhtPlace, ipv4Of, openMemberDht } from './dht.ts';
import { dialRelay } from './relays.ts';

const RELAY_DEADLINE_MS = 5000;

export interface Probed {
  /** Where each bootstrap node sees this machine, or undefined for one that does not answer. */
  seenAt: (HostPort | undefined)[];
  /** Whether each relay takes a connection from this key. */
  relays: boolean[];
}

export async function probeSwarm(
  { network, host }: Omit<DhtPlace, 'port'>,
  bootstrap: HostPort[],
  relays: RelayAddress[],
  keyPair: KeyPair,
): Promise<Probed> {
  const dht = await openMemberDht({ network, host, port: 0 }, bootstrap, 0);
  const ping = async ({ host: name, port }: HostPort): Promise<HostPort> =>
    (await dht.ping({ host: await ipv4Of(network, name), port })).to;
  async function opens(address: RelayAddress): Promise<boolean> {
    const connection = await dialRelay(dht, network, address, keyPair);
    const deadline = setTimeout(() => connection.destroy(), RELAY_DEADLINE_MS);
    const isOpen = await connection.opened;
    clearTimeout(deadline);
    connection.destroy();
    return isOpen;
  }
  try {
    const [seenAt, opened] = await Promise.all([
      Promise.all(bootstrap.map((node) => ping(node).catch(() => undefined))),
      Promise.all(relays.map((address) => opens(address).catch(() => false))),
    ]);
    return { seenAt, relays: opened };
  } finally {
    await dht.destroy({ force: true });
  }
}
