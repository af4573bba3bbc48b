import { rowsOf } from '../journal/disk.ts';
import type { Table } from '../journal/tables.ts';
import { atMost } from '../node/at-most.ts';
import { codeOf } from '../node/errors.ts';
import { KeyedLock } from '../node/keyed-lock.ts';
import type { PeerId } from '../node/peers.ts';
import { Rounds } from '../node/rounds.ts';
import { struct, versioned } from '../protocol/codec.ts';
import type { Dossier } from '../protocol/dossier.ts';
import { ProtocolError } from '../protocol/protocol-error.ts';
import type { Circle } from './circle.ts';
import { feedCursor, type FeedCursor, type Release } from './messages.ts';

const RUNS_AT_ONCE = 64;
const ARREARS_PAUSE_MS = 2000;

export interface Following {
  /** Throws to be shown the run again later. */
  onRun(dossier: Dossier, from: PeerId): Promise<void>;
  onRelease(release: Release, from: PeerId): Promise<void>;
  /** The latest release that is here, for each party. */
  released(): Pick<Release, 'party' | 'atMs'>[];
}

/** Reads each witness's feed of changed runs. Standbys keep up by it, and witnesses make good what they missed. */
export class Follower {
  readonly #circle: Circle;
  readonly #following: Following;
  readonly #cursors: Table<FeedCursor>;
  /** The runs that could not be taken when their turn came, by witness. */
  readonly #arrears: Table<object>;
  readonly #pulls = new Map<PeerId, Rounds>();
  /** The witnesses whose feeds had nothing new when last read. */
  readonly #quiet = new Set<PeerId>();
  readonly #runs = new KeyedLock();

  constructor(circle: Circle, following: Following) {
    this.#circle = circle;
    this.#following = following;
    this.#cursors = circle.disk.table('feed/cursors', versioned('feed cursor', 1, feedCursor));
    this.#arrears = circle.disk.table('feed/arrears', versioned('arrear', 1, struct({})));
  }

  /** Each witness has a loop of its own, so that a slow one holds up no other. */
  start(pauseMs: number): void {
    const circle = this.#circle;
    const followed = new Set([circle.self]);
    const followAll = (): void => {
      for (const witness of circle.witnesses.filter((peer) => !followed.has(peer))) {
        followed.add(witness);
        const untilRemoved = (task: () => Promise<unknown>) => async (): Promise<boolean> => {
          if (circle.member(witness) && circle.isConnected(witness)) await task();
          return !circle.member(witness);
        };
        circle.repeatUntilDone(
          'Following a witness',
          pauseMs,
          untilRemoved(() => this.#keepUpWith(witness)),
        );
        circle.repeatUntilDone(
          'Making good arrears',
          ARREARS_PAUSE_MS,
          untilRemoved(() => this.settleArrears(witness)),
        );
      }
    };
    circle.on('change', followAll);
    followAll();
  }

  /** Resolves once all that the witness held when this was called has had its turn. */
  pull(witness: PeerId): Promise<void> {
    const rounds = this.#pulls.get(witness) ?? new Rounds(() => this.#drain(witness));
    this.#pulls.set(witness, rounds);
    return rounds.request();
  }

  /** Does its best for so long, and never rejects. */
  catchUp(patienceMs: number): Promise<void> {
    const circle = this.#circle;
    const pulls = circle.witnesses
      .filter((witness) => circle.isConnected(witness))
      .map((witness) => this.pull(witness));
    return new Promise((resolve) => {
      const stopWaiting = circle.clock.after(patienceMs, resolve);
      void Promise.allSettled(pulls).then(stopWaiting).then(resolve);
    });
  }

  /** Whether none is left. */
  async settleArrears(witness: PeerId): Promise<boolean> {
    let isSettled = true;
    for await (const { key } of rowsOf(this.#arrears, `${witness} `)) {
      const dossier = await this.#circle.ask(witness, 'look', key.slice(witness.length + 1));
      if (!dossier || (await this.show(dossier, witness))) this.#arrears.delete(key);
      else isSettled = false;
    }
    return isSettled;
  }

  /** For a run that was taken without settling which of its histories to back. */
  noteDoubt(runId: string): void {
    this.#arrears.put(`${this.#circle.self} ${runId}`, {});
  }

  /** Puts those runs in arrears with every other witness, whose feeds may never show them again. */
  async reopenDoubts(): Promise<void> {
    const { self, witnesses } = this.#circle;
    for await (const { key } of rowsOf(this.#arrears, `${self} `)) {
      for (const witness of witnesses.filter((each) => each !== self))
        this.#arrears.put(witness + key.slice(self.length), {});
      this.#arrears.delete(key);
    }
  }

  /** Gives a run its turn out of order. False if it should have another. */
  async show(dossier: Dossier, witness: PeerId): Promise<boolean> {
    const circle = this.#circle;
    try {
      await this.#runs.run(dossier.signed.header.runId, () =>
        circle.trusting(witness, () => this.#following.onRun(dossier, witness)),
      );
      return true;
    } catch (error) {
      circle.note('Following a run', error);
      return error instanceof ProtocolError || codeOf(error) === 'RUN_EXPIRED';
    }
  }

  /** A quiet witness is asked to speak up, so that an idle circle does not poll. */
  async #keepUpWith(witness: PeerId): Promise<void> {
    if (this.#quiet.delete(witness)) {
      const had = {
        cursor: (await this.#cursors.get(witness)) ?? null,
        released: this.#following.released(),
      };
      await this.#circle.ask(witness, 'news', had, { isAlone: true });
    }
    await this.pull(witness);
  }

  async #drain(witness: PeerId): Promise<void> {
    const circle = this.#circle;
    let cursor = (await this.#cursors.get(witness)) ?? null;
    for (let hasMore = true; hasMore;) {
      const page = await circle.ask(witness, 'feed', {
        cursor,
        released: this.#following.released(),
      });
      await atMost(RUNS_AT_ONCE, page.dossiers, async (dossier) => {
        if (!(await this.show(dossier, witness)))
          this.#arrears.put(`${witness} ${dossier.signed.header.runId}`, {});
      });
      const hasMoved = page.cursor.place.change !== cursor?.place.change;
      if (hasMoved) this.#cursors.put(witness, page.cursor);
      this.#quiet[hasMoved ? 'delete' : 'add'](witness);
      for (const release of page.releases) await this.#following.onRelease(release, witness);
      cursor = page.cursor;
      hasMore = page.hasMore && hasMoved;
    }
  }
}
