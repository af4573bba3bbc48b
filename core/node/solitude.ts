import { FreeholdError } from './errors.ts';
import type { PeerHandler, PeerId } from './peers.ts';
import type { Swarm } from './swarm/index.ts';

/** The network of a node that has founded no swarm and joined none. It opens no socket. */
export function solitude(self: PeerId): Omit<Swarm, 'port'> {
  const handlers = new Map<string, PeerHandler>();
  const nobody: PeerId[] = [];
  const alone = (): FreeholdError => new FreeholdError('PEER_UNREACHABLE', 'This node is in no swarm.');
  return {
    self,
    connected: () => nobody,
    call: (to, method, request) =>
      (to === self && handlers.get(method)?.(self, request)) || Promise.reject(alone()),
    serve: (method, handler) => void handlers.set(method, handler),
    keepConnected: () => undefined,
    onChange: () => undefined,
    dropped: () => undefined,
    open() {
      throw alone();
    },
    accept: () => undefined,
  };
}
