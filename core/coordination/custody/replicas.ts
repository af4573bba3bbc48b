import type { PeerId } from '../../node/peers.ts';
import { unreachable } from '../../node/swarm/calls.ts';
import type { Contract } from '../../protocol/custody/contract.ts';
import type { Custodians } from '../dispatch.ts';
import type { Vendors } from '../vendors/vendors.ts';
import { HOLD } from './calls.ts';
import type { Contracts } from './contracts.ts';
import { custodianOf } from './shelf.ts';

/** The custodians that hold the whole circle now. One with two contracts counts once. */
export function custodiansOf(contracts: Contracts, vendors: Vendors): Custodians {
  const hired = (): Contract[] => contracts.inForce.filter(({ lot }) => !lot);
  return {
    get peers(): PeerId[] {
      return [...new Set(hired().map(custodianOf))];
    },
    isLinked: (peer) => vendors.isLinked(peer),
    async hold(peer, wanted, options) {
      const contract = hired().find((each) => custodianOf(each) === peer);
      if (!contract) throw unreachable(peer, 'has no contract in force');
      return vendors.ask(peer, HOLD, { contract: contract.hash, wanted }, options);
    },
  };
}
