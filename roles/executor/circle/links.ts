import type { Duplex } from 'node:stream';
import type { Circle } from '../../../core/coordination/circle.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import type { PeerId, Tunnels } from '../../../core/node/peers.ts';
import { rpcOverStream } from '../../../core/node/rpc-stream.ts';
import type { Handler, RpcPeer } from '../../../core/node/rpc.ts';

const PURPOSE = 'executor calls 1';

type Served = (params: unknown, signal: () => AbortSignal, from: PeerId) => Promise<unknown>;

/** Calls between executors. They carry payloads in the clear, so no other member may make them. */
export class Links {
  readonly #circle: Circle;
  readonly #tunnels: Tunnels;
  readonly #handlers = new Map<string, Served>();
  readonly #outgoing = new Map<PeerId, RpcPeer>();

  constructor(circle: Circle, tunnels: Tunnels) {
    this.#circle = circle;
    this.#tunnels = tunnels;
  }

  /** Call once every method is served. */
  listen(): void {
    const isExecutor = (peer: PeerId): boolean => this.#circle.member(peer)?.role === 'executor';
    this.#tunnels.accept(PURPOSE, (from, tunnel) => {
      // Asked again at each call, and before its answer: the tunnel may outlive the caller's membership.
      const dispatch: Handler = async (method, params, signal) => {
        const handler = isExecutor(from) ? this.#handlers.get(method) : undefined;
        const answer = await (handler?.(params, signal, from) ?? refuse(method, params, signal));
        if (isExecutor(from)) return answer;
        throw new FreeholdError('NOT_A_MEMBER', 'The caller has been removed from the circle.');
      };
      if (isExecutor(from)) return void this.#speak(from, tunnel, dispatch);
      this.#circle.peers.dropped(from, 'NOT_A_MEMBER');
      tunnel.destroy();
    });
  }

  serve(method: string, handler: Served): void {
    this.#handlers.set(method, handler);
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
