// Links to and from parties outside the swarm: the same Noise sessions and frames, over a WebSocket.
import NoiseStream from '@hyperswarm/secret-stream';
import type { Registry } from 'prom-client';
import { createWebSocketStream, type WebSocket } from 'ws';
import { NO_BYTES, toHex } from '../../protocol/bytes.ts';
import type { KeyPair } from '../../protocol/signature.ts';
import type { Logger } from '../node.ts';
import { MAX_PEER_MESSAGE_BYTES, type PeerHandler, type PeerId, type Peers } from '../peers.ts';
import { tooLarge, unreachable } from './calls.ts';
import { type Frame, MAX_FRAME_BYTES } from './frames.ts';
import { Links } from './links.ts';
import { SwarmMetrics } from './metrics.ts';
import { Services } from './services.ts';
import { Strangers } from './strangers.ts';
import { Wire } from './wire.ts';

/** One frame, with room for Noise's header and tag. */
export const MAX_WEB_MESSAGE_BYTES = MAX_FRAME_BYTES + 1024;
/** Longer than in a swarm, since a vendor has hundreds of links and no failover waits on their pulse. */
const SILENCE_MS = 15_000;
const MAX_LINKS = 8192;

export interface WebLinkParts {
  keyPair: KeyPair;
  log: Logger;
  metrics: Registry;
}

export class WebLinks implements Peers {
  readonly self: PeerId;
  readonly #parts: WebLinkParts;
  readonly #metrics: SwarmMetrics;
  readonly #services: Services;
  readonly #links: Links;
  readonly #strangers = new Strangers(SILENCE_MS);
  /** For each peer that dialled this node, what ends its time as a stranger. */
  readonly #onTrust = new Map<PeerId, () => void>();
  #isClosed = false;

  constructor(parts: WebLinkParts) {
    const { keyPair, log } = parts;
    const dropped = (from: PeerId, reason: string): void => this.dropped(from, reason);
    const self = (this.self = toHex(keyPair.publicKey));
    const metrics = (this.#metrics = new SwarmMetrics(parts.metrics));
    const services = (this.#services = new Services(self, log, dropped));
    this.#parts = parts;
    this.#links = new Links({ self, services, metrics, log, dropped, silenceMs: SILENCE_MS, max: MAX_LINKS });
    this.#links.onChange((peer) => this.isConnected(peer) || this.#onTrust.delete(peer));
  }

  /** Takes over a socket that this node opened. `check` throws to turn down whoever answers. */
  async join(socket: WebSocket, check: (peer: PeerId) => void): Promise<PeerId> {
    const session = this.#secure(socket, true);
    // Noise takes the end of its stream for a half-close, and would wait for the rest of the handshake for ever.
    const giveUp = (): void => void session.destroy();
    const deadline = setTimeout(giveUp, SILENCE_MS).unref();
    socket.once('close', giveUp);
    const isOpen = await session.opened;
    socket.off('close', giveUp);
    clearTimeout(deadline);
    try {
      if (!isOpen || session.destroying || this.#isClosed) throw new Error('the handshake failed');
      const peer = toHex(session.remotePublicKey);
      check(peer);
      // Two URLs may lead to one process, where a second link would displace the first.
      if (this.isConnected(peer)) socket.terminate();
      else {
        const wire = new Wire(session, { onFrame: ignore, onInvalid: ignore, onClose: ignore });
        wire.send('brief', { type: 'welcome' });
        this.#links.add(peer, NO_BYTES, wire);
      }
      return peer;
    } catch (error) {
      socket.terminate();
      throw error;
    }
  }

  /** Takes over a socket that anyone may have opened. It has little time and few bytes until `trust` names its peer. */
  receive(socket: WebSocket): void {
    const stranger = this.#strangers.enter(() => socket.terminate());
    socket.on('message', (bytes: Buffer) => stranger.received(bytes.length)).on('close', stranger.leave);
    const session = this.#secure(socket, false);
    const onFrame = (frame: Frame): void => {
      if (frame.type !== 'welcome' || this.#isClosed) return wire.close();
      const peer = toHex(session.remotePublicKey);
      this.hangUp(peer);
      this.#onTrust.set(peer, stranger.leave);
      this.#links.add(peer, NO_BYTES, wire);
    };
    const wire = new Wire(session, { onFrame, onInvalid: () => wire.close(), onClose: ignore });
  }

  trust(peer: PeerId): void {
    this.#onTrust.get(peer)?.();
  }

  hangUp(peer: PeerId): void {
    this.#links.to(peer)?.close('this node hung up');
  }

  isConnected(peer: PeerId): boolean {
    return this.#links.to(peer) !== undefined;
  }

  connected(): PeerId[] {
    return this.#links.peers;
  }

  call(to: PeerId, method: string, request: Uint8Array, deadlineMs: number): Promise<Uint8Array> {
    if (request.length > MAX_PEER_MESSAGE_BYTES) return Promise.reject(tooLarge());
    const link = this.#links.to(to);
    return (
      link?.calls.call(method, request, deadlineMs) ?? Promise.reject(unreachable(to, 'is not connected'))
    );
  }

  serve(method: string, handler: PeerHandler): void {
    this.#services.methods.set(method, handler);
  }

  onChange(listener: (peer: PeerId) => void): void {
    this.#links.onChange(listener);
  }

  dropped(from: PeerId, reason: string): void {
    this.#metrics.countDropped(reason);
    this.#parts.log.debug({ peer: from, reason }, 'Dropped a message.');
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#strangers.close();
    await this.#links.close();
  }

  #secure(socket: WebSocket, isInitiator: boolean): NoiseStream {
    const session = new NoiseStream(isInitiator, createWebSocketStream(socket), {
      keyPair: this.#parts.keyPair,
    });
    return session.on('error', ignore).on('close', () => socket.terminate());
  }
}

const ignore = (): void => undefined;
