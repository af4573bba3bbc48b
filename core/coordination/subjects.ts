// How the keys of data subjects reach every holder: each swaps its changes with each witness.
import type { Disk } from '../journal/disk.ts';
import { SubjectKeys } from '../journal/subject-keys.ts';
import type { Table } from '../journal/tables.ts';
import { FreeholdError } from '../node/errors.ts';
import { KeyedLock } from '../node/keyed-lock.ts';
import type { PeerId } from '../node/peers.ts';
import { sameBytes } from '../protocol/bytes.ts';
import { type Infer, struct, uint, versioned } from '../protocol/codec.ts';
import { memberOf } from '../protocol/roster.ts';
import type { Circle } from './circle.ts';
import type { Answer, Request } from './messages.ts';
import type { Seat } from './seat.ts';

const SWAP_MS = 1000;

const places = versioned('places in two lists of changes', 1, struct({ sent: uint, taken: uint }));
type Swap = (request: Request<'subjects'>) => Promise<Answer<'subjects'>>;

/** A holder's side of the swap. */
export class SubjectSwaps {
  readonly #keys: SubjectKeys;
  readonly #places: Table<Infer<typeof places>>;
  readonly #turns = new KeyedLock();

  constructor(disk: Disk, keys: SubjectKeys) {
    this.#keys = keys;
    this.#places = disk.table('subjects/places', places);
  }

  /** Resolves once each has all that the other had, and what is erased has been destroyed and signed for. */
  with(witness: PeerId, swap: Swap): Promise<void> {
    const keys = this.#keys;
    return this.#turns.run(witness, async () => {
      let place = (await this.#places.get(witness)) ?? { sent: 0, taken: 0 };
      for (;;) {
        await keys.destroyErased();
        const mine = await keys.after(place.sent);
        const theirs = await swap({ mine: mine.keys, after: place.taken });
        await keys.merge(theirs.keys);
        if (mine.change === place.sent && (theirs.change <= place.taken || theirs.keys.length === 0)) return;
        this.#places.put(witness, (place = { sent: mine.change, taken: theirs.change }));
      }
    });
  }
}

/** A witness's side. */
export async function answerSwap(
  keys: SubjectKeys,
  { mine, after }: Request<'subjects'>,
): Promise<Answer<'subjects'>> {
  await keys.merge(mine);
  // The caller will not send these again.
  if (mine.length > 0) await keys.sync();
  return keys.after(after);
}

export interface Subjects {
  keys: SubjectKeys;
  swapWith(witness: PeerId): Promise<void>;
}

/** For an executor or a witness. An indexer holds none. */
export async function holdSubjects({
  circle,
  store,
  contracts,
}: Pick<Seat, 'circle' | 'store' | 'contracts'>): Promise<Subjects> {
  const keys = await SubjectKeys.open({
    disk: store,
    keyPair: circle.keyPair,
    retireLog: () => store.retireLog(),
    rosters: () => circle.rosters,
    isHolder: (key) =>
      memberOf(circle.roster, key) !== undefined ||
      contracts.all.some(({ offer }) => sameBytes(offer.custodian, key)),
  });
  const swaps = new SubjectSwaps(store, keys);
  const swapWith = (witness: PeerId): Promise<void> =>
    circle.trusting(witness, () =>
      swaps.with(witness, (request) => circle.ask(witness, 'subjects', request)),
    );
  circle.repeat("Swapping subjects' keys", SWAP_MS, async () => {
    await keys.destroyErased();
    const others = circle.witnesses.filter(
      (witness) => witness !== circle.self && circle.isConnected(witness),
    );
    await Promise.allSettled(others.map(swapWith));
  });
  return { keys, swapWith };
}

export function serveSubjects(circle: Circle, keys: SubjectKeys, assertFit: () => void): void {
  circle.serve('subjects', (request, from) => {
    if (circle.member(from)?.role === 'indexer')
      throw new FreeholdError('NOT_A_MEMBER', 'An indexer holds no keys of data subjects.');
    return answerSwap(keys, request);
  });
  circle.serve('subject', async ({ subject, mine }) => {
    assertFit();
    await keys.merge(mine);
    if (mine.length > 0) await keys.sync();
    return keys.of(subject);
  });
}
