import type { Duplex } from 'node:stream';

/** A peer's public key, in hex. The connection's handshake proves that the peer holds its secret half. */
export type PeerId = string;

/** The largest request or answer. Bulk goes in pages, or through a tunnel. */
export const MAX_PEER_MESSAGE_BYTES = 15 * 1024 * 1024;

/** Throws a coded error to refuse. */
export type PeerHandler = (from: PeerId, request: Uint8Array) => Promise<Uint8Array>;

/** The other processes of a circle, as the protocol sees them. The simulator has its own. */
export interface Peers {
  readonly self: PeerId;
  /** Those with a connection that has shown the circle's admission key. */
  connected(): PeerId[];
  /**
   * Rejects with PEER_UNREACHABLE at once if there is no connection, when it is lost, or after `deadlineMs`.
   * Calls to one peer arrive in the order in which they were made. A call to `self` is served in this process.
   */
  call(to: PeerId, method: string, request: Uint8Array, deadlineMs: number): Promise<Uint8Array>;
  serve(method: string, handler: PeerHandler): void;
  /** `listener` is told after a peer has connected or gone. */
  onChange(listener: (peer: PeerId) => void): void;
  /** Counts a message that was forged, replayed, oversized or malformed. */
  dropped(from: PeerId, reason: string): void;
}

/** Byte streams with backpressure, multiplexed on the same connections. */
export interface Tunnels {
  /** Throws PEER_UNREACHABLE if there is no connection. A tunnel that is refused or cut is destroyed. */
  open(to: PeerId, purpose: string): Duplex;
  accept(purpose: string, handler: (from: PeerId, tunnel: Duplex) => void): void;
}
