import type DHT from 'hyperdht';
import type { SecretStream } from 'hyperdht';
import { fromHex } from '../../protocol/bytes.ts';
import type { KeyPair } from '../../protocol/signature.ts';
import type { HostPort, Network } from '../network.ts';
import type { PeerId } from '../peers.ts';
import type { AddressBook } from './address-book.ts';

const FIRST_PAUSE_MS = 50;
/** Punching a hole through two NATs can take many seconds. */
const DIAL_DEADLINE_MS: Record<Network, number> = { private: 1500, public: 20_000 };
/** A member that restarts dials at once, so this bounds only the recovery from a partition. */
const MAX_PAUSE_MS: Record<Network, number> = { private: 1000, public: 10_000 };
/** A connection that ends sooner counts as a failed dial, so two processes with one key cannot spin. */
const STABLE_MS = 2000;
/** Members are dialled whatever the number, which the roster bounds. */
const MAX_DIALS_TO_OTHERS = 32;

export interface DiallerParts {
  dht: DHT;
  keyPair: KeyPair;
  self: PeerId;
  network: Network;
  book: AddressBook;
  isConnected(peer: PeerId): boolean;
  /** Such a peer is still dialled whenever the DHT names it, in case a direct way has opened. */
  isRelayed(peer: PeerId): boolean;
  onAttempt(peer: PeerId): void;
  /** Resolves when the connection has been admitted or has ended. */
  enter(socket: SecretStream): Promise<void>;
}

interface Member {
  pauseMs: number;
  connectedAtMs: number;
  timer?: NodeJS.Timeout;
}

interface Dial {
  socket: SecretStream;
  route: string;
}

/**
 * Decides whom to dial and when. Hyperswarm would, but it waits a second or more before each retry, ten minutes
 * after the fourth, and lets three dials to dead peers hold up all others.
 */
export class Dialler {
  readonly #parts: DiallerParts;
  readonly #members = new Map<PeerId, Member>();
  readonly #dials = new Map<PeerId, Dial>();
  #isClosed = false;

  constructor(parts: DiallerParts) {
    this.#parts = parts;
  }

  get lacksMembers(): boolean {
    return [...this.#members.keys()].some((peer) => !this.#parts.isConnected(peer));
  }

  keepConnected(peers: PeerId[]): void {
    const wanted = new Set(peers);
    for (const [peer, { timer }] of this.#members) {
      if (wanted.has(peer)) continue;
      clearTimeout(timer);
      this.#members.delete(peer);
    }
    for (const peer of wanted) {
      if (this.#members.has(peer) || peer === this.#parts.self) continue;
      this.#members.set(peer, { pauseMs: FIRST_PAUSE_MS, connectedAtMs: performance.now() });
      this.dial(peer);
    }
  }

  /** `announced` is where the DHT says that the peer is. Without it, the remembered address is tried. */
  dial(peer: PeerId, announced: HostPort[] = []): void {
    const { dht, keyPair, self, network, book } = this.#parts;
    if (this.#isClosed || peer === self) return;
    if (this.#parts.isConnected(peer) && !this.#parts.isRelayed(peer)) return;
    const remembered = book.addressOf(peer);
    const relayAddresses = announced.length > 0 || !remembered ? announced : [remembered];
    const route = JSON.stringify(relayAddresses[0] ?? null);
    const current = this.#dials.get(peer);
    if (current) {
      // A dial to an address that the peer has left would hold up the one that can succeed.
      if (network === 'public' || announced.length === 0 || current.route === route) return;
      if (current.socket.rawStream) return;
      current.socket.destroy();
    } else if (!this.#members.has(peer) && this.#dials.size >= MAX_DIALS_TO_OTHERS) return;

    this.#parts.onAttempt(peer);
    const socket = dht.connect(fromHex(peer), {
      keyPair,
      relayAddresses,
      localConnection: network === 'public',
    });
    const deadline = setTimeout(() => socket.destroy(), DIAL_DEADLINE_MS[network]);
    void socket.opened.then(() => clearTimeout(deadline));
    this.#dials.set(peer, { socket, route });
    void this.#parts.enter(socket).then(() => {
      if (this.#dials.get(peer)?.socket !== socket) return;
      this.#dials.delete(peer);
      this.#dialLater(peer);
    });
  }

  /** To be told after a peer has connected or gone. */
  onChange(peer: PeerId): void {
    const member = this.#members.get(peer);
    if (!member) return;
    if (this.#parts.isConnected(peer)) {
      member.connectedAtMs = performance.now();
      return;
    }
    if (performance.now() - member.connectedAtMs >= STABLE_MS) member.pauseMs = FIRST_PAUSE_MS;
    this.#dialLater(peer);
  }

  close(): void {
    this.#isClosed = true;
    this.keepConnected([]);
    for (const { socket } of this.#dials.values()) socket.destroy();
  }

  #dialLater(peer: PeerId): void {
    const member = this.#members.get(peer);
    if (!member || this.#isClosed || this.#parts.isConnected(peer)) return;
    clearTimeout(member.timer);
    member.timer = setTimeout(() => this.dial(peer), member.pauseMs * (0.5 + Math.random() / 2));
    member.pauseMs = Math.min(2 * member.pauseMs, MAX_PAUSE_MS[this.#parts.network]);
  }
}
