// The way between two members that no hole can be punched for. HyperDHT's own use of a relay would not serve: it leaves
// the relay out whenever either side believes itself reachable.
import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import NoiseStream from '@hyperswarm/secret-stream';
import relay from 'blind-relay';
import type DHT from 'hyperdht';
import type { SecretStream } from 'hyperdht';
import type { Logger } from 'pino';
import { fromHex, toHex } from '../../protocol/bytes.ts';
import type { KeyPair } from '../../protocol/signature.ts';
import { messageOf } from '../errors.ts';
import type { Network, RelayAddress } from '../network.ts';
import type { PeerId } from '../peers.ts';
import { relayTokenOf } from './admission.ts';
import { ipv4Of } from './dht.ts';

/** What a direct dial gets before a relay is tried too. */
const HEAD_START_MS = 2000;
/** A relay may still hold the place of a process that has died, so a request that waits is made anew. */
const MEETING_DEADLINE_MS = 10_000;
const PAUSE_MS = 1000;
/** Longer than between two rounds of discovery. */
const INTEREST_MS = 180_000;
const MAX_PEERS = 128;
export const RELAY_KEEP_ALIVE_MS = 5000;
/** A relay learns each side's address from its first packet, and the side that answers would send none. */
const KNOCK_MS = 200;

export interface RelaysParts {
  dht: DHT;
  keyPair: KeyPair;
  admissionKey: Uint8Array;
  network: Network;
  addresses: RelayAddress[];
  log: Logger;
  isConnected(peer: PeerId): boolean;
  /** Resolves when the connection has been admitted or has ended. */
  enter(socket: SecretStream): Promise<void>;
}

export async function dialRelay(
  dht: DHT,
  network: Network,
  { key, at }: RelayAddress,
  keyPair: KeyPair,
): Promise<SecretStream> {
  const relayAddresses = at ? [{ host: await ipv4Of(network, at.host), port: at.port }] : [];
  return dht
    .connect(fromHex(key), { keyPair, relayAddresses, localConnection: false })
    .on('error', () => undefined);
}

/** Both of two members that lack a connection wait for the other at each relay. Noise then runs from end to end. */
export class Relays {
  readonly #parts: RelaysParts;
  /** When each peer was last dialled. */
  readonly #wanted = new Map<PeerId, number>();
  readonly #carried = new WeakSet<SecretStream>();
  readonly #meetings = new Set<() => void>();
  readonly #closing = new AbortController();

  constructor(parts: RelaysParts) {
    this.#parts = parts;
    setMaxListeners(MAX_PEERS, this.#closing.signal);
  }

  carry(socket: SecretStream | undefined): boolean {
    return socket !== undefined && this.#carried.has(socket);
  }

  want(peer: PeerId): void {
    const isNew = !this.#wanted.has(peer);
    if (this.#parts.addresses.length === 0 || (isNew && this.#wanted.size >= MAX_PEERS)) return;
    this.#wanted.set(peer, performance.now());
    if (isNew) void this.#seek(peer).finally(() => this.#wanted.delete(peer));
  }

  /** Ends the meetings that are under way. Connections that were admitted are their links' to close. */
  close(): void {
    this.#closing.abort();
    for (const end of this.#meetings) end();
  }

  async #seek(peer: PeerId): Promise<void> {
    const { addresses, log } = this.#parts;
    const { signal } = this.#closing;
    const note = (error: unknown): void => log.debug({ reason: messageOf(error) }, 'A relay cannot be used.');
    for (let pauseMs = HEAD_START_MS; ; pauseMs = PAUSE_MS * (0.5 + Math.random())) {
      await sleep(pauseMs, undefined, { signal }).catch(() => undefined);
      const hasLostInterest = performance.now() - (this.#wanted.get(peer) ?? 0) > INTEREST_MS;
      if (signal.aborted || hasLostInterest || this.#parts.isConnected(peer)) return;
      await Promise.all(addresses.map((address) => this.#meet(peer, address).catch(note)));
    }
  }

  /** Each meeting has a connection of its own, since `unpair` would also withdraw the other side's request. */
  async #meet(peer: PeerId, address: RelayAddress): Promise<void> {
    const { dht, keyPair, admissionKey, network } = this.#parts;
    const self = toHex(keyPair.publicKey);
    const control = await dialRelay(dht, network, address, keyPair);
    if (this.#closing.signal.aborted) return control.destroy();
    const raw = dht.createRawStream({ framed: true }).on('error', () => undefined);
    const end = (): void => [control, raw].forEach((stream) => stream.destroy());
    control.on('close', end).setKeepAlive(RELAY_KEEP_ALIVE_MS);
    raw.on('close', end);
    this.#meetings.add(end);
    const deadline = setTimeout(end, MEETING_DEADLINE_MS * (1 + Math.random() / 2));
    let knocking: NodeJS.Timeout | undefined;
    try {
      const remoteId = await new Promise<number | undefined>((resolve) => {
        const none = (): void => resolve(undefined);
        const client = relay.Client.from(control.on('close', none), { id: keyPair.publicKey });
        const token = Buffer.from(relayTokenOf(admissionKey, [self, peer]));
        client
          .pair(self < peer, token, raw)
          .on('data', resolve)
          .on('error', none);
      });
      if (remoteId === undefined || control.destroying) return end();
      const { socket: udp, remotePort, remoteHost } = control.rawStream;
      raw.connect(udp, remoteId, remotePort, remoteHost);
      const knock = (): void => raw.trySend(new Uint8Array(1));
      knock();
      knocking = setInterval(knock, KNOCK_MS);
      raw.on('close', () => clearInterval(knocking));
      const socket = new NoiseStream(self < peer, raw, { keyPair }).on('error', () => undefined);
      this.#carried.add(socket);
      if ((await socket.opened) && toHex(socket.remotePublicKey) === peer) await this.#parts.enter(socket);
      else end();
    } finally {
      clearInterval(knocking);
      clearTimeout(deadline);
      this.#meetings.delete(end);
    }
  }
}
