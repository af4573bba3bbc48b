// Serving what a contract covers: a member to the custodian, and the custodian to whoever recovers.
import { encodeInfo, type Info, type Layout } from '../../blobs/infohash.ts';
import { pieceCount, pieceSize, sha256 } from '../../blobs/merkle.ts';
import type { Seed } from '../../blobs/wire/seed.ts';
import type { Archive } from '../../journal/archive.ts';
import { FreeholdError } from '../../node/errors.ts';
import type { PeerId } from '../../node/peers.ts';
import { sameBytes, toHex } from '../../protocol/bytes.ts';
import { type Contract, phaseOf } from '../../protocol/custody/contract.ts';
import type { Holding } from '../../protocol/custody/lot.ts';
import type { Circle } from '../circle.ts';
import { type Lookups, lookupsIn } from '../holder.ts';
import type { VendorCall } from '../vendors/calls.ts';
import type { Vendors } from '../vendors/vendors.ts';
import { CLOSED_EPOCH, LAYOUT, PIECE, READ } from './calls.ts';
import { type Contracts, noSuchContract } from './contracts.ts';
import { deskOf, READS_PER_SECOND } from './desk.ts';

export interface Shelf extends Lookups {
  layout(infohash: Uint8Array): Promise<Pick<Layout, 'size' | 'pieceHashes'> | null>;
  piece(infohash: Uint8Array, index: number): Promise<Uint8Array | null>;
}

export const infohashOfInfo = (info: Info): Uint8Array => sha256(encodeInfo(info));

export const custodianOf = ({ offer }: Contract): PeerId => toHex(offer.custodian);

/** `shelfFor` throws for a caller that may not read under that contract. */
export function serveShelves<Caller>(
  serve: <Q, A>(call: VendorCall<Q, A>, handler: (request: Q, from: Caller) => Promise<A>) => void,
  shelfFor: (contract: Uint8Array, from: Caller) => Shelf,
): void {
  serve(READ, ({ contract, wanted }, from) => shelfFor(contract, from).read(wanted));
  serve(CLOSED_EPOCH, ({ contract, wanted }, from) => shelfFor(contract, from).closedEpoch(wanted));
  serve(LAYOUT, ({ contract, wanted }, from) => shelfFor(contract, from).layout(wanted));
  serve(PIECE, ({ contract, wanted }, from) => shelfFor(contract, from).piece(wanted.infohash, wanted.index));
}

/** A custodian learns nothing of another's contract. */
export function contractWith(contracts: Contracts, id: Uint8Array, peer: PeerId): Contract {
  const contract = contracts.get(id);
  if (custodianOf(contract) !== peer) throw noSuchContract(id);
  return contract;
}

export interface ShelfParts {
  circle: Circle;
  archive: Archive;
  vendors: Vendors;
  contracts: Contracts;
  /** `isNamed` says that the contract is for this very blob, which may then be one that no run has. */
  seed(infohash: Uint8Array, isNamed: boolean): Promise<Seed | undefined>;
}

/** Lets each custodian read what its contract covers, and nothing else, until that ends. */
export function serveCustodians(parts: ShelfParts): void {
  const { circle, contracts } = parts;
  const serve = deskOf(parts);
  serveShelves<PeerId>(
    (call, handler) => serve(call, READS_PER_SECOND, handler),
    (id, peer) => {
      const contract = contractWith(contracts, id, peer);
      if (phaseOf(contract, circle.clock.wallMs()) === 'ended')
        throw new FreeholdError('CONTRACT_NOT_FOUND', 'The contract has ended.');
      return shelfOf(parts, contract.lot?.holding);
    },
  );
}

function shelfOf(parts: ShelfParts, only: Holding | undefined): Shelf {
  const { read, closedEpoch } = lookupsIn(parts.archive);
  async function fromSeed<T>(infohash: Uint8Array, use: (seed: Seed) => Promise<T> | T): Promise<T | null> {
    const isCovered = !only || (only.type === 'blob' && sameBytes(infohashOfInfo(only), infohash));
    const seed = isCovered ? await parts.seed(infohash, only !== undefined) : undefined;
    try {
      return seed ? await use(seed) : null;
    } finally {
      await seed?.close();
    }
  }
  return {
    read: async (wanted) =>
      !only ||
      (only.type === 'core' &&
        sameBytes(only.head.signer, wanted.signer) &&
        wanted.length <= only.head.length)
        ? read(wanted)
        : null,
    closedEpoch: async (wanted) => (only ? null : closedEpoch(wanted)),
    layout: (infohash) => fromSeed(infohash, ({ layout }) => layout),
    piece: (infohash, index) =>
      fromSeed(infohash, (seed) =>
        index < pieceCount(seed.layout.size) ? seed.read(index, pieceSize(seed.layout.size, index)) : null,
      ),
  };
}
