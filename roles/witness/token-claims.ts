import type { Circle } from '../../core/coordination/circle.ts';
import { isSameHook } from '../../core/coordination/claims.ts';
import {
  type Claim,
  claims,
  MAX_CLAIMS_PER_TOKEN,
  MAX_FEED_ITEMS,
} from '../../core/coordination/messages.ts';
import type { Table } from '../../core/journal/tables.ts';
import { KeyedLock } from '../../core/node/keyed-lock.ts';
import type { PeerId } from '../../core/node/peers.ts';
import { fromHex, sameBytes, toHex } from '../../core/protocol/bytes.ts';
import { versioned } from '../../core/protocol/codec.ts';
import type { Fitness } from './fitness.ts';

/** Grants each token, known only by its keyed hash, to one hook at a time. */
export class TokenClaims {
  readonly #circle: Circle;
  readonly #table: Table<Claim[]>;
  readonly #changes = new KeyedLock();

  constructor(circle: Circle, fitness: Fitness) {
    this.#circle = circle;
    this.#table = circle.disk.table('claims', versioned('claims', 1, claims));

    circle.serve('claim', async ({ tokenHash, claim }) => {
      fitness.assertVoter();
      if (!claim) return (await this.#table.get(toHex(tokenHash))) ?? [];
      const now = await this.#change(tokenHash, (held) =>
        held.every((each) => isSameHook(each, claim)) ? merged(held, [claim]) : held,
      );
      await circle.disk.sync();
      return now;
    });
    // Not synced: a claim that comes back after a crash is found to be gone, and released again.
    circle.serve('release', async ({ tokenHash, attempt, ...hook }) => {
      const isReleased = (each: Claim): boolean =>
        isSameHook(each, hook) && sameBytes(attempt ?? each.attempt, each.attempt);
      await this.#change(tokenHash, (held) => held.filter((each) => !isReleased(each)));
      return {};
    });
    circle.serve('allClaims', async (after) => {
      fitness.assertFit();
      const rows = await this.#table.scan({ after: after ? toHex(after) : undefined, limit: MAX_FEED_ITEMS });
      return rows.map(({ key, value }) => ({ tokenHash: fromHex(key), claims: value }));
    });
  }

  /** For a new witness, which cannot tell a winning claim from a losing one, and so keeps both. */
  async copyFrom(witness: PeerId): Promise<void> {
    for (let after: Uint8Array | null = null; ;) {
      const rows: { tokenHash: Uint8Array; claims: Claim[] }[] = await this.#circle.ask(
        witness,
        'allClaims',
        after,
      );
      await Promise.all(rows.map((row) => this.#change(row.tokenHash, (held) => merged(held, row.claims))));
      if (rows.length < MAX_FEED_ITEMS) return;
      after = rows.at(-1)?.tokenHash ?? null;
    }
  }

  #change(tokenHash: Uint8Array, change: (held: Claim[]) => Claim[]): Promise<Claim[]> {
    const key = toHex(tokenHash);
    return this.#changes.run(key, async () => {
      const next = change((await this.#table.get(key)) ?? []);
      if (next.length > 0) this.#table.put(key, next);
      else this.#table.delete(key);
      return next;
    });
  }
}

/** A hook's later attempt replaces none of its earlier ones, whose releases may still be on their way. */
function merged(held: Claim[], added: Claim[]): Claim[] {
  const byAttempt = new Map([...held, ...added].map((claim) => [toHex(claim.attempt), claim]));
  return [...byAttempt.values()]
    .sort((a, b) => b.epoch - a.epoch || b.atMs - a.atMs)
    .slice(0, MAX_CLAIMS_PER_TOKEN);
}
