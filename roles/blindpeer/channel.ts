// The custodian's end of the custody channel: who may ask for what.
import { Counter } from 'prom-client';
import {
  CHALLENGE,
  HOLD,
  INVENTORY,
  QUOTE,
  RUNS,
  SIGN,
  SUBJECTS_HELD,
} from '../../core/coordination/custody/calls.ts';
import { noSuchContract } from '../../core/coordination/custody/contracts.ts';
import { serveShelves } from '../../core/coordination/custody/shelf.ts';
import { lookupsIn } from '../../core/coordination/holder.ts';
import { MAX_FEED_ITEMS } from '../../core/coordination/messages.ts';
import type { Customers, Visitor } from '../../core/coordination/vendors/customers.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import type { Node } from '../../core/node/node.ts';
import type { PeerId } from '../../core/node/peers.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { encode } from '../../core/protocol/codec.ts';
import { MAX_CONTRACTS } from '../../core/protocol/custody/contract.ts';
import { dossier, type Dossier } from '../../core/protocol/dossier.ts';
import { isPageFull } from '../../core/protocol/page.ts';
import { answer, isLoss } from './answers.ts';
import type { Book } from './book.ts';
import type { Sales } from './sales.ts';
import type { Vault } from './vault.ts';
import type { Vaults } from './vaults.ts';

/** A witness has at most three under way for each contract. */
const MAX_CHALLENGES_AT_ONCE = 3 * MAX_CONTRACTS;

export interface ChannelParts {
  node: Node;
  customers: Customers;
  book: Book;
  vaults: Vaults;
  sales: Sales;
}

export function openChannel(parts: ChannelParts): void {
  const { customers, sales } = parts;
  customers.serveVisitors(QUOTE, () => ({ signed: sales.offer, freeBytes: sales.freeBytes() }));
  customers.serveVisitors(SIGN, ({ rosters, order }) => sales.sign(rosters, order));
  serveMembers(parts);
  serveRecovery(parts);
}

function serveMembers({ node, customers, book, vaults }: ChannelParts): void {
  const answered = new Counter({
    name: 'freehold_custody_challenges_total',
    help: 'Challenges answered, by whether all that they asked for was found.',
    labelNames: ['outcome'],
    registers: [node.metrics],
  });
  const underWay = new Map<PeerId, number>();
  customers.serve(CHALLENGE, async (put, { peer }) => {
    const contract = book.get(put.contract);
    if (!contract.jury.some((juror) => toHex(juror) === peer)) throw noSuchContract(put.contract);
    const before = underWay.get(peer) ?? 0;
    if (before >= MAX_CHALLENGES_AT_ONCE)
      throw new FreeholdError('RATE_LIMITED', 'Too many challenges are under way.');
    underWay.set(peer, before + 1);
    try {
      const given = await answer(vaults.of(contract), put);
      const isWhole = given.portions.every(({ type }) => type !== 'missing');
      answered.inc({ outcome: isWhole ? 'found' : 'missing' });
      if (!isWhole)
        node.log.error(
          { contract: contract.id, code: 'BLOCK_UNAVAILABLE' },
          'A challenge asked for data that is lost.',
        );
      return given;
    } finally {
      const left = (underWay.get(peer) ?? 1) - 1;
      if (left > 0) underWay.set(peer, left);
      else underWay.delete(peer);
    }
  });

  customers.serve(HOLD, ({ contract: id, wanted }, { peer, customer }) => {
    const contract = book.get(id);
    const isOurs = contract.circle === toHex(customer.id) && customer.member(peer)?.role === 'executor';
    if (!isOurs || contract.lot) throw noSuchContract(id);
    return vaults.of(contract).hold(wanted, peer);
  });
}

/** Whoever has a circle's recovery key may read all that is held of it, with no member left to vouch. */
function serveRecovery({ customers, book, vaults }: ChannelParts): void {
  function admit(circle: string | undefined, visitor: Visitor): void {
    const recovery = circle && book.rostersOf(circle).at(-1)?.recovery;
    if (!recovery || toHex(recovery) !== visitor.peer)
      throw new FreeholdError(
        'CONTRACT_NOT_FOUND',
        'The custodian holds nothing that these recovery keys open.',
      );
    visitor.trust();
  }
  function vaultFor(id: Uint8Array, visitor: Visitor): Vault {
    admit(book.find(id)?.circle, visitor);
    return vaults.of(book.get(id));
  }
  const unlessLost = <T>(reading: Promise<T>): Promise<T | null> =>
    reading.catch((error: unknown) => (isLoss(error) ? null : Promise.reject(error as Error)));

  customers.serveVisitors(INVENTORY, (id, visitor) => {
    const circle = toHex(id);
    admit(circle, visitor);
    const held = book.all.flatMap((file) => {
      const vault = file.circle === circle && vaults.find(file.vault);
      return vault ? [{ file, ...vault.latest }] : [];
    });
    held.sort((a, b) => a.file.engagement.issuedAtMs - b.file.engagement.issuedAtMs);
    const customer = customers.get(circle);
    book.keepChain(circle, customer?.rosters ?? []);
    const witnessesLinked = customer?.linkedIn('witness').length ?? 0;
    return { rosters: book.chainOf(circle), witnessesLinked, held: held.slice(-MAX_CONTRACTS) };
  });

  customers.serveVisitors(RUNS, async ({ contract, wanted }, visitor) => {
    const rows = await vaultFor(contract, visitor).archive.dossiers.scan({
      after: wanted ?? undefined,
      limit: MAX_FEED_ITEMS,
    });
    const dossiers: Dossier[] = [];
    let size = 0;
    for (const { value } of rows) {
      dossiers.push(value.dossier);
      if (isPageFull(0, (size += encode(dossier, value.dossier).length))) break;
    }
    return dossiers;
  });

  customers.serveVisitors(SUBJECTS_HELD, ({ contract, wanted }, visitor) =>
    vaultFor(contract, visitor).subjects.after(wanted),
  );

  serveShelves<Visitor>(
    (call, handler) => customers.serveVisitors(call, handler),
    (id, visitor) => {
      const { archive, blobs } = vaultFor(id, visitor);
      return {
        ...lookupsIn(archive),
        layout: (infohash) => unlessLost(blobs.layout(infohash)),
        piece: (infohash, index) => unlessLost(blobs.piece(infohash, index)),
      };
    },
  );
}
