import type { Duplex } from 'node:stream';
import type { Circle } from '../../../core/coordination/circle.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import type { PeerId, Tunnels } from '../../../core/node/peers.ts';
import { rpcOverStream } from '../../../core/node/rpc-stream.ts';
import type { Handler, RpcPeer } from '../../../core/node/rpc.ts';

const PURPOSE = 'executor calls 1';

/** Calls between executors. They carry payloads in the clear, so no other member may make them. */
export class Links {
  readonly #circle: Circle;
  readonly #tunnels: Tunnels;
  readonly #handlers = new Map<string, Handler>();
  readonly #outgoing = new Map<PeerId, RpcPeer>();

  constructor(circle: Circle, tunnels: Tunnels) {
    this.#circle = circle;
    this.#tunnels = tunnels;
  }

  /** Call once every method is served. */
  listen(): void {
    const dispatch: Handler = (method, params, signal) =>
      (this.#handlers.get(method) ?? refuse)(method, params, signal);
    this.#tunnels.accept(PURPOSE, (from, tunnel) => {
      if (this.#circle.member(from)?.role === 'executor') return void this.#speak(from, tunnel, dispatch);
      this.#circle.peers.dropped(from, 'NOT_A_MEMBER');
      tunnel.destroy();
    });
  }

  serve(method: string, handler: (params: unknown, signal: () => AbortSignal) => Promise<unknown>): void {
    this.#handlers.set(method, (_method, params, signal) => handler(params, signal));
  }

  async call(to: PeerId, method: string, params: object, signal?: AbortSignal): Promise<unknown> {
    let link = this.#outgoing.get(to);
    if (!link || link.isClosed) {
      link = this.#speak(to, this.#tunnels.open(to, PURPOSE), refuse);
      this.#outgoing.set(to, link);
    }
    return link.call(method, params, signal);
  }

  /** The other executors that can be called now. */
  get reachable(): PeerId[] {
    const circle = this.#circle;
    return circle.membersIn('executor').filter((peer) => peer !== circle.self && circle.isConnected(peer));
  }

  #speak(peer: PeerId, tunnel: Duplex, handler: Handler): RpcPeer {
    const circle = this.#circle;
    return rpcOverStream(tunnel, handler, {
      lost: () => new FreeholdError('PEER_UNREACHABLE', `${circle.member(peer)?.name} has gone away.`),
      onMalformed: () => circle.peers.dropped(peer, 'ENCODING_INVALID'),
    });
  }
}

const refuse: Handler = (method) =>
  Promise.reject(
    new FreeholdError('FORMAT_UNSUPPORTED', `This executor has no call ${JSON.stringify(method)}.`),
  );
