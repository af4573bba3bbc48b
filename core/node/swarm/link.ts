import type { Duplex } from 'node:stream';
import type { SecretStream } from 'hyperdht';
import type { PeerId } from '../peers.ts';
import { Calls, unreachable } from './calls.ts';
import type { Drop, Frame, FrameOf } from './frames.ts';
import type { Services } from './services.ts';
import { Tunnel } from './tunnel.ts';
import type { Wire } from './wire.ts';

/** With one peer, whichever side opened them. */
export const MAX_TUNNELS = 64;
export const HEARTBEATS_PER_SILENCE = 5;
const GOODBYE_DEADLINE_MS = 500;

export interface LinkParts {
  self: PeerId;
  peer: PeerId;
  incarnation: Uint8Array;
  wire: Wire;
  services: Services;
  drop: Drop;
  onClose(why: string): void;
}

/** The one admitted connection to a peer: its calls, its tunnels and its pulse. */
export class Link {
  readonly calls: Calls;
  readonly incarnation: Uint8Array;
  readonly #parts: LinkParts;
  readonly #tunnels = new Map<number, Tunnel>();
  /** The side that dialled numbers its tunnels evenly, and the other oddly. */
  readonly #nextTunnel: { ours: number; theirs: number };
  #silentBeats = 0;
  #why = 'the connection was lost';
  #onClosed: (() => void) | undefined;

  constructor(parts: LinkParts) {
    const { self, peer, wire, services, drop } = parts;
    this.#parts = parts;
    this.incarnation = parts.incarnation;
    this.#nextTunnel = wire.socket.isInitiator ? { ours: 0, theirs: 1 } : { ours: 1, theirs: 0 };
    const answer = (method: string, request: Uint8Array): Promise<Uint8Array> =>
      services.answer(peer, method, request);
    this.calls = new Calls({ self, peer, wire, drop, answer });
    wire.listener = { onFrame: (frame) => this.#receive(frame), onInvalid: drop, onClose: () => this.#end() };
  }

  get socket(): SecretStream {
    return this.#parts.wire.socket;
  }

  openTunnel(purpose: string): Duplex {
    if (this.#tunnels.size >= MAX_TUNNELS) throw unreachable(this.#parts.peer, 'has too many tunnels open');
    const id = this.#nextTunnel.ours;
    this.#parts.wire.send('tunnels', { type: 'open', tunnel: id, purpose });
    this.#nextTunnel.ours += 2;
    return this.#addTunnel(id);
  }

  /** Silence is counted in our own beats and not in time, so a pause of this process counts as one beat. */
  beat(): void {
    if (++this.#silentBeats > HEARTBEATS_PER_SILENCE) this.close('it fell silent');
    else this.#parts.wire.send('brief', { type: 'heartbeat' });
  }

  /** The peer hangs up on reading the goodbye, by when it has read all that came before. */
  sayGoodbye(): Promise<void> {
    return new Promise((resolve) => {
      this.#why = 'this node is closing';
      const timer = setTimeout(() => this.#parts.wire.close(), GOODBYE_DEADLINE_MS);
      this.#onClosed = () => {
        clearTimeout(timer);
        resolve();
      };
      this.#parts.wire.sendLast({ type: 'goodbye' });
    });
  }

  close(why: string): void {
    this.#why = why;
    this.#parts.wire.close();
  }

  #end(): void {
    this.calls.close();
    for (const tunnel of this.#tunnels.values()) tunnel.lose(unreachable(this.#parts.peer, 'has gone'));
    this.#parts.onClose(this.#why);
    this.#onClosed?.();
  }

  #receive(frame: Frame): void {
    this.#silentBeats = 0;
    switch (frame.type) {
      case 'heartbeat':
        return;
      case 'goodbye':
        return this.close('it said goodbye');
      case 'hello':
      case 'welcome':
        return this.#parts.drop('UNSOLICITED');
      case 'part':
      case 'request':
      case 'answer':
      case 'refusal':
        return this.calls.receive(frame);
      case 'open':
        return this.#acceptTunnel(frame);
      default:
        return this.#passToTunnel(frame);
    }
  }

  #addTunnel(id: number): Tunnel {
    const tunnel = new Tunnel(id, this.#parts.wire, () => this.#tunnels.delete(id));
    this.#tunnels.set(id, tunnel);
    return tunnel;
  }

  #acceptTunnel({ tunnel: id, purpose }: FrameOf<'open'>): void {
    const { peer, wire, services, drop } = this.#parts;
    if (id !== this.#nextTunnel.theirs) return drop('UNSOLICITED');
    this.#nextTunnel.theirs += 2;
    if (this.#tunnels.size < MAX_TUNNELS) return services.offer(peer, purpose, this.#addTunnel(id));
    drop('OVERLOADED');
    wire.send('tunnels', { type: 'cut', tunnel: id });
  }

  #passToTunnel(frame: FrameOf<'data' | 'credit' | 'end' | 'cut'>): void {
    const { peer, drop } = this.#parts;
    const tunnel = this.#tunnels.get(frame.tunnel);
    if (!tunnel) {
      // Frames may still be on their way to a tunnel that has closed, but not to one that never was.
      const { ours, theirs } = this.#nextTunnel;
      if (frame.tunnel >= (frame.tunnel % 2 === ours % 2 ? ours : theirs)) drop('UNSOLICITED');
    } else if (frame.type === 'cut') {
      tunnel.lose(unreachable(peer, 'refused or cut the tunnel'));
    } else if (!tunnel.receive(frame)) {
      drop('UNSOLICITED');
      tunnel.destroy(unreachable(peer, 'broke the rules of the tunnel'));
    }
  }
}
