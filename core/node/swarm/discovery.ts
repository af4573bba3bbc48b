import { setTimeout as sleep } from 'node:timers/promises';
import type DHT from 'hyperdht';
import type { Server } from 'hyperdht';
import { toHex } from '../../protocol/bytes.ts';
import type { KeyPair } from '../../protocol/signature.ts';
import { messageOf } from '../errors.ts';
import type { HostPort, Network } from '../network.ts';
import type { Logger } from '../node.ts';
import type { PeerId } from '../peers.ts';

/** Two peers that start together can each look before the other has announced, so the first rounds are close. */
const FIRST_PAUSE_MS = 50;
const MAX_PAUSE_MS: Record<Network, { searching: number; settled: number }> = {
  private: { searching: 1000, settled: 5000 },
  public: { searching: 15_000, settled: 120_000 },
};
/** An announcement is stored only after every node that was asked has answered or timed out. */
const RETRIES = 1;
const MAX_RELAY_ADDRESSES = 3;

export interface DiscoveryParts {
  dht: DHT;
  server: Server;
  topic: Uint8Array;
  keyPair: KeyPair;
  network: Network;
  log: Logger;
  signal: AbortSignal;
  isSearching(): boolean;
  onPeer(peer: PeerId, addresses: HostPort[]): void;
}

/** Announces this node on the topic and reports the others, in rounds, since a bootstrap node forgets on restart. */
export async function keepDiscovering(parts: DiscoveryParts): Promise<void> {
  const { network, log, signal } = parts;
  let pauseMs = FIRST_PAUSE_MS;
  let wasAnswered = true;
  while (!signal.aborted) {
    try {
      await announce(parts);
      if (!wasAnswered) pauseMs = FIRST_PAUSE_MS;
      wasAnswered = true;
    } catch (error) {
      if (wasAnswered && !signal.aborted)
        log.warn({ reason: messageOf(error) }, 'No bootstrap node answers. Only known peers can be reached.');
      wasAnswered = false;
    }
    await sleep(pauseMs, undefined, { signal }).catch(() => undefined);
    pauseMs = Math.min(2 * pauseMs, MAX_PAUSE_MS[network][parts.isSearching() ? 'searching' : 'settled']);
  }
}

async function announce(parts: DiscoveryParts): Promise<void> {
  const { dht, server, topic, keyPair, network } = parts;
  const own = network === 'private' ? dht.remoteAddress() : null;
  const addresses = own ? [own] : server.relayAddresses;
  for await (const { peers } of dht.announce(topic, keyPair, addresses, { retries: RETRIES }))
    for (const { publicKey, relayAddresses } of peers)
      parts.onPeer(toHex(publicKey), relayAddresses.slice(0, MAX_RELAY_ADDRESSES));
  // By itself the server renews the record of its own key only every five minutes.
  server.refresh();
}
