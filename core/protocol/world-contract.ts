// The versions of the transcript that this release can fold (A.10). A run moves to a later one by a bridge.
import { CONTRACT, digest } from './hash.ts';
import { ProtocolError } from './protocol-error.ts';

export interface WorldContract {
  name: string;
  /** Adds an entry to the transcript's chain. */
  link(chain: Uint8Array, encodedEntry: Uint8Array): Uint8Array;
  hashState(encodedState: Uint8Array): Uint8Array;
}

/** Oldest first. One that has been released stays, since history is checked under the version that wrote it. */
export const WORLD_CONTRACTS: WorldContract[] = [
  {
    name: CONTRACT,
    link: (chain, entry) => digest('chain', chain, entry),
    hashState: (state) => digest('transcript', state),
  },
];

export function worldContract(name: string): WorldContract {
  const found = WORLD_CONTRACTS.find((each) => each.name === name);
  if (found) return found;
  const known = WORLD_CONTRACTS.map((each) => each.name).join(', ');
  throw new ProtocolError(
    'FORMAT_UNSUPPORTED',
    `This run follows the contract ${JSON.stringify(name)}, and this release knows ${known}.`,
  );
}

export const isLaterContract = (name: string, than: string): boolean =>
  WORLD_CONTRACTS.indexOf(worldContract(name)) > WORLD_CONTRACTS.indexOf(worldContract(than));
