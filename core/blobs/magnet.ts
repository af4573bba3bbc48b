import { FreeholdError } from '../node/errors.ts';
import { formatHostPort, type HostPort, parseHostPort } from '../node/network.ts';
import { fromHex, toHex } from '../protocol/bytes.ts';

// "1220" is the multihash prefix of a SHA-256 digest.
const TOPIC = 'urn:btmh:1220';
const INFOHASH = /^[0-9a-f]{64}$/i;

export interface Magnet {
  infohash: Uint8Array;
  peers: HostPort[];
}

export function formatMagnet({ infohash, peers }: Magnet): string {
  return [
    `magnet:?xt=${TOPIC}${toHex(infohash)}`,
    ...peers.map((peer) => `x.pe=${formatHostPort(peer)}`),
  ].join('&');
}

/** Takes a magnet link or a bare infohash. Trackers and web seeds in the link are never contacted. */
export function parseMagnet(given: string): Magnet {
  const text = given.trim();
  if (INFOHASH.test(text)) return { infohash: fromHex(text), peers: [] };
  const fields = new URLSearchParams(/^magnet:\?(.*)$/is.exec(text)?.[1]);
  const hex = fields
    .getAll('xt')
    .find((topic) => topic.toLowerCase().startsWith(TOPIC))
    ?.slice(TOPIC.length);
  if (!hex || !INFOHASH.test(hex)) {
    throw new FreeholdError(
      'USAGE',
      `Give an infohash of 64 hexadecimal digits, or a v2 magnet link: magnet:?xt=${TOPIC}….`,
    );
  }
  const peers = fields.getAll('x.pe').map((address) => {
    const peer = parseHostPort(address);
    if (!peer)
      throw new FreeholdError(
        'USAGE',
        `The peer ${JSON.stringify(address.slice(0, 300))} in the link is not host:port.`,
      );
    return peer;
  });
  return { infohash: fromHex(hex), peers };
}
