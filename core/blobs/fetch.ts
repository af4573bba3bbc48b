import { once } from 'node:events';
import { connect } from 'node:net';
import { addressToDial, formatHostPort, type HostPort, type Network } from '../node/network.ts';
import type { Sharing } from './config.ts';
import { Dht } from './dht.ts';
import { download, type Downloaded, type DownloadOptions, type Peer } from './download.ts';
import type { Magnet } from './magnet.ts';

const CONNECT_DEADLINE_MS = 5000;
const LOOKUP_AGAIN_MS = 2000;

function overTcp(address: HostPort, reach: Network): Peer {
  return {
    name: formatHostPort(address),
    async connect() {
      const socket = connect({
        host: await addressToDial(reach, address.host),
        port: address.port,
        noDelay: true,
      });
      await once(socket, 'connect', { signal: AbortSignal.timeout(CONNECT_DEADLINE_MS) }).catch(
        (error: unknown) => {
          socket.destroy();
          throw error;
        },
      );
      return socket;
    },
  };
}

/** Downloads over TCP, from the peers that the link names and those that the DHT knows. */
export async function fetchMagnet(
  { infohash, peers: named }: Magnet,
  { network, blobs }: Sharing,
  options: Omit<DownloadOptions, 'infohash' | 'peers'>,
): Promise<Downloaded> {
  const dht = blobs.dht.length > 0 ? await Dht.join(blobs.dht, blobs.host, network) : undefined;
  let found: HostPort[] = [];
  let lookupAt = 0;
  function peers(): Peer[] {
    if (dht && performance.now() >= lookupAt) {
      lookupAt = Infinity;
      void dht
        .lookup(infohash)
        .then((fresh) => ([found, lookupAt] = [fresh, performance.now() + LOOKUP_AGAIN_MS]));
    }
    return [...named, ...found].map((address) => overTcp(address, network));
  }
  try {
    return await download({ ...options, infohash, peers });
  } finally {
    await dht?.close();
  }
}
