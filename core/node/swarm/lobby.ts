import { randomBytes } from 'node:crypto';
import type { SecretStream } from 'hyperdht';
import { toHex } from '../../protocol/bytes.ts';
import type { PeerId } from '../peers.ts';
import { isPeersProof, proofOf } from './admission.ts';
import { type Frame, INCARNATION_BYTES } from './frames.ts';
import { Wire } from './wire.ts';

/** Of the connections that others opened. The dialler limits our own. */
export const MAX_UNADMITTED = 64;
/** Noise would buffer a message of 16 MB for anyone. */
const MAX_UNPROVEN_BYTES = 256 * 1024;

export interface LobbyParts {
  self: PeerId;
  admissionKey: Uint8Array;
  deadlineMs: number;
  dropped(from: PeerId, reason: string): void;
  /** Whether this very process, and not one before it, has a connection already that is as good as `socket`. */
  isLinked(peer: PeerId, incarnation: Uint8Array, socket: SecretStream): boolean;
  /** Takes over the wire, in place of any earlier one to that peer. */
  admit(peer: PeerId, incarnation: Uint8Array, wire: Wire): void;
}

/**
 * Where a connection waits until both sides have proved the admission key. Two peers may dial each other at once,
 * so the one with the lower key chooses: it welcomes one connection, and hangs up on the rest.
 */
export class Lobby {
  readonly #parts: LobbyParts;
  readonly #incarnation = randomBytes(INCARNATION_BYTES);
  readonly #waiting = new Set<Wire>();
  #isClosed = false;

  constructor(parts: LobbyParts) {
    this.#parts = parts;
  }

  /** Resolves when the connection has been admitted or has ended. */
  async enter(socket: SecretStream): Promise<void> {
    socket.on('error', () => undefined);
    if (!(await socket.opened) || socket.destroying || this.#isClosed) return socket.destroy();
    // The oldest makes room. Refusing the newest would let idle strangers keep every member out.
    const strangers = [...this.#waiting].filter((wire) => !wire.socket.isInitiator);
    if (!socket.isInitiator && strangers.length >= MAX_UNADMITTED) strangers[0]?.close();
    return new Promise((resolve) => this.#examine(socket, resolve));
  }

  close(): void {
    this.#isClosed = true;
    for (const wire of this.#waiting) wire.close();
  }

  #examine(socket: SecretStream, onLeave: () => void): void {
    const parts = this.#parts;
    const peer = toHex(socket.remotePublicKey);
    const isChooser = parts.self < peer;
    let provenAs: Uint8Array | undefined;
    let receivedBytes = 0;

    const turnAway = (reason: string): void => {
      if (!wire.isClosed) parts.dropped(peer, reason);
      wire.close();
    };
    const meter = (bytes: Uint8Array): void => {
      receivedBytes += bytes.length;
      if (!provenAs && receivedBytes > MAX_UNPROVEN_BYTES) turnAway('OVERSIZED');
    };
    const leave = (): void => {
      clearTimeout(timer);
      socket.rawStream.off('data', meter);
      this.#waiting.delete(wire);
      onLeave();
    };
    const admit = (incarnation: Uint8Array): void => {
      leave();
      parts.admit(peer, incarnation, wire);
    };
    const onFrame = (frame: Frame): void => {
      if (frame.type === 'welcome' && provenAs) return admit(provenAs);
      if (frame.type !== 'hello' || provenAs || !isPeersProof(parts.admissionKey, socket, frame.proof))
        return turnAway('NOT_ADMITTED');
      provenAs = frame.incarnation;
      if (peer === parts.self || (isChooser && parts.isLinked(peer, provenAs, socket))) return wire.close();
      if (!isChooser) return;
      wire.send('brief', { type: 'welcome' });
      admit(provenAs);
    };

    const wire = new Wire(socket, { onFrame, onInvalid: turnAway, onClose: leave });
    const timer = setTimeout(() => wire.close(), parts.deadlineMs);
    socket.rawStream.on('data', meter);
    this.#waiting.add(wire);
    const proof = proofOf(parts.admissionKey, socket);
    wire.send('brief', { type: 'hello', proof, incarnation: this.#incarnation });
  }
}
