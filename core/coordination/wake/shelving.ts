// How an executor's horizon reaches the witnesses, who serve it to wake services while the executor is off.
import type { Horizons, Shard } from '../../journal/horizon/horizons.ts';
import { atMost } from '../../node/at-most.ts';
import { FreeholdError } from '../../node/errors.ts';
import { Pacer } from '../../node/pacer.ts';
import type { PeerId } from '../../node/peers.ts';
import { Rounds } from '../../node/rounds.ts';
import { sameBytes } from '../../protocol/bytes.ts';
import { dayOf } from '../../protocol/timer.ts';
import { sameCut } from '../../protocol/tree.ts';
import type { Circle } from '../circle.ts';

/** What is due sooner goes to the services directly, so a busy horizon can afford to travel in batches. */
const BATCH_MS = 500;
const RETRY_MS = 1000;
const PRUNE_MS = 60_000;
const DAYS_AT_ONCE = 16;

/** Whatever is still owed from before yesterday is known by its run's note. A dead executor's shards end here too. */
const isPast = ({ day }: Shard, { clock }: Circle): boolean => day < dayOf(clock.wallMs()) - 1;

/** The witness's side. */
export function keepShelves(circle: Circle, horizons: Horizons, assertRoom: () => void): void {
  circle.serve('shards', (_, from) => horizons.shardsOf(from));
  circle.serve('shelve', async ({ day, pending, page }, from) => {
    if (page) assertRoom();
    const isTaken = page ? await horizons.take(from, day, page, pending) : await horizons.drop(from, day);
    await circle.disk.sync();
    return isTaken ?? true;
  });
  circle.repeat('Deleting old horizons', PRUNE_MS, async () => {
    for (const executor of horizons.executors)
      for (const each of horizons.shardsOf(executor))
        if (isPast(each, circle)) await horizons.drop(executor, each.day);
  });
}

interface Shelf {
  /** What the witness holds, by day. Asked for again after any failure, and on each new connection. */
  held?: Map<number, Shard> | undefined;
  rounds: Rounds;
  pacer: Pacer;
}

/** The executor's side. Each witness has a loop of its own, so that a slow one holds up no other. */
export class Shelving {
  readonly #circle: Circle;
  readonly #horizons: Horizons;
  readonly #shelves = new Map<PeerId, Shelf>();

  constructor(circle: Circle, horizons: Horizons) {
    this.#circle = circle;
    this.#horizons = horizons;
  }

  start(): void {
    this.#circle.peers.onChange((peer) => {
      const shelf = this.#shelves.get(peer);
      if (shelf) shelf.held = undefined;
    });
    this.#circle.on('change', () => this.soon());
    this.soon();
  }

  soon(): void {
    for (const witness of this.#circle.witnesses) this.#shelfOf(witness).pacer.within(0);
  }

  /** Resolves once every witness that is connected has the horizon as it stands, or has failed to take it. */
  async flush(): Promise<void> {
    await Promise.allSettled(
      this.#circle.witnesses.map((witness) => this.#shelfOf(witness).rounds.request()),
    );
  }

  #shelfOf(witness: PeerId): Shelf {
    const circle = this.#circle;
    const rounds = new Rounds(() => this.#bringUpToDate(witness, shelf));
    const turn = (): Promise<number> =>
      rounds.request().then(
        () => Infinity,
        (error: unknown) => {
          circle.note('Sending the horizon', error);
          shelf.held = undefined;
          return RETRY_MS;
        },
      );
    const shelf: Shelf = this.#shelves.get(witness) ?? {
      rounds,
      pacer: new Pacer(circle.clock, BATCH_MS, turn),
    };
    this.#shelves.set(witness, shelf);
    return shelf;
  }

  async #bringUpToDate(witness: PeerId, shelf: Shelf): Promise<void> {
    const circle = this.#circle;
    if (circle.isClosed || !circle.isConnected(witness)) return;
    const byDay = (shards: Shard[]): Map<number, Shard> => new Map(shards.map((each) => [each.day, each]));
    const held = (shelf.held ??= byDay(await circle.ask(witness, 'shards', {})));
    const own = byDay(this.#horizons.shardsOf(circle.self).filter((each) => !isPast(each, circle)));
    const days = [...new Set([...own.keys(), ...held.keys()])].filter((day) => {
      const [ours, theirs] = [own.get(day), held.get(day)];
      return !ours || !theirs || !sameBytes(ours.signer, theirs.signer) || !sameCut(ours, theirs);
    });
    // A signed head is on disk before it is sent.
    if (days.length > 0) await circle.disk.sync();
    await atMost(DAYS_AT_ONCE, days, async (day) => {
      const ours = own.get(day);
      if (ours) return void held.set(day, await this.#send(witness, ours, held.get(day)));
      await circle.ask(witness, 'shelve', { day, pending: 0, page: null });
      held.delete(day);
    });
  }

  async #send(witness: PeerId, ours: Shard, theirs: Shard | undefined): Promise<Shard> {
    const { day, pending } = ours;
    const isBehind = theirs && sameBytes(theirs.signer, ours.signer) && theirs.length < ours.length;
    for (let [start, mayStartOver] = [isBehind ? theirs.length : 0, true]; start < ours.length;) {
      const page = await this.#horizons.page(ours, start);
      if (page && (await this.#circle.ask(witness, 'shelve', { day, pending, page })))
        start = page.head.length;
      else if (page && mayStartOver) [start, mayStartOver] = [0, false];
      else throw new FreeholdError('BLOCK_UNAVAILABLE', 'A shard of the horizon was not taken.');
    }
    return ours;
  }
}
