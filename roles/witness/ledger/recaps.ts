// What a new witness takes in place of the ledger's past: the reducer's state just before its admission. Every witness
// derives the same, and it has nothing of expired runs, so a newcomer's cost follows live work and not history.
import type { BlobStore } from '../../../core/blobs/blob-store.ts';
import type { Circle } from '../../../core/coordination/circle.ts';
import { type Answer, CALLS } from '../../../core/coordination/messages.ts';
import { poll } from '../../../core/coordination/poll.ts';
import { BlobNames } from '../../../core/journal/blob-names.ts';
import { padded } from '../../../core/journal/disk.ts';
import type { Table } from '../../../core/journal/tables.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { decode, encode, list, versioned } from '../../../core/protocol/codec.ts';
import { recap, type Recap, recapRow, type RecapRow } from '../../../core/protocol/recap.ts';
import { finalityQuorum } from '../../../core/protocol/roster.ts';
import type { Finals, Ledger, Recapping } from '../finals.ts';

/** A ledger that is shorter than this is read from its first block. */
export const MIN_BLOCKS_SKIPPED = 256;
const PART_BYTES = 4 * 1024 * 1024;
const RETRY_MS = 250;
const LINGER_MS = 500;
const [LATEST, INSTALLING] = ['latest', 'installing'];
const OWNER = 'recap ';

const part = versioned('part of a recap', 1, list(recapRow, 2 ** 24));

export interface RecapParts {
  circle: Circle;
  ledger: Ledger;
  blobs: Pick<BlobStore, 'put' | 'get' | 'hold'>;
}

export class Recaps implements Recapping {
  readonly #parts: RecapParts;
  readonly #table: Table<Recap>;
  readonly #names: BlobNames;

  constructor(parts: RecapParts) {
    this.#parts = parts;
    this.#table = parts.circle.disk.table('final/recaps', versioned('recap', 1, recap));
    this.#names = new BlobNames(parts.circle.disk);
  }

  async write(position: number, rows: AsyncIterable<RecapRow>): Promise<void> {
    if (position < MIN_BLOCKS_SKIPPED) return;
    const written: Uint8Array[] = [];
    let [held, bytes]: [RecapRow[], number] = [[], 0];
    const flush = async (): Promise<void> => {
      written.push(await this.#parts.blobs.put(encode(part, held)));
      [held, bytes] = [[], 0];
    };
    for await (const row of rows) {
      held.push(row);
      if ((bytes += encode(recapRow, row).length) >= PART_BYTES) await flush();
    }
    if (held.length > 0) await flush();
    await this.#keep({ position, parts: written });
  }

  /** Finishes what a crash broke off, before the reducer goes on. */
  async resume(finals: Finals): Promise<void> {
    const begun = await this.#table.get(INSTALLING);
    if (begun) await this.#install(finals, begun);
  }

  /** Looks once for each roster, which also serves a witness that was away while the others were replaced. */
  start(finals: Finals): void {
    const { circle, ledger } = this.#parts;
    circle.serve('recap', async () => ({
      recap: (await this.#table.get(LATEST)) ?? null,
      system: ledger.systemKey,
      skipped: finals.skipped,
    }));
    let lookedAt = -1;
    const look = circle.repeatOnDemand('Looking for a recap of the ledger', RETRY_MS, async () => {
      const { version } = circle.roster;
      if (version !== lookedAt && (await this.#catchUp(finals))) lookedAt = version;
      return version === lookedAt;
    });
    circle.on('change', look);
    look();
  }

  /** It takes the word of a majority of the others. False until they agree. */
  async #catchUp(finals: Finals): Promise<boolean> {
    const { circle, ledger, blobs } = this.#parts;
    const others = circle.witnesses.filter((witness) => witness !== circle.self);
    if (others.length === 0) return true;
    const answers = [
      ...(await poll(circle, others, (witness) => circle.ask(witness, 'recap', {}), { lingerMs: LINGER_MS })),
    ];
    const reached = Math.min(finals.position, ledger.finalLength);
    const gap = Math.max(...answers.map(([, each]) => (each.recap?.position ?? 0) - reached));
    if (gap < MIN_BLOCKS_SKIPPED && answers.some(([, { skipped }]) => skipped <= reached)) return true;
    const nameOf = (answer: Answer<'recap'>): string =>
      toHex(encode(CALLS.recap.answer, { ...answer, skipped: 0 }));
    const [from, agreed] =
      answers.find(
        ([, one]) =>
          answers.filter(([, other]) => nameOf(other) === nameOf(one)).length >=
          finalityQuorum(others.length),
      ) ?? [];
    if (!agreed?.recap) return false;
    if (agreed.recap.position > finals.position) {
      for (const infohash of agreed.recap.parts) await blobs.hold(infohash, from);
      await this.#install(finals, agreed.recap);
    }
    await ledger.skipTo(agreed.system, agreed.recap.position);
    return true;
  }

  async #install(finals: Finals, taken: Recap): Promise<void> {
    const { blobs } = this.#parts;
    async function* rows(): AsyncGenerator<RecapRow> {
      for (const infohash of taken.parts) yield* decode(part, await blobs.get(infohash));
    }
    await finals.load(taken.position, rows(), {
      before: () => {
        this.#names.add(OWNER + padded(taken.position), taken.parts);
        this.#table.put(INSTALLING, taken);
      },
      after: () => this.#table.delete(INSTALLING),
    });
    await this.#keep(taken);
  }

  async #keep(latest: Recap): Promise<void> {
    if (latest.position < ((await this.#table.get(LATEST))?.position ?? 0)) return;
    this.#names.add(OWNER + padded(latest.position), latest.parts);
    this.#table.put(LATEST, latest);
    await this.#names.release(OWNER, latest.position);
  }
}
