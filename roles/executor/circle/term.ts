import type { Seat } from '../../../core/coordination/seat.ts';
import { sameBytes } from '../../../core/protocol/bytes.ts';
import { uint, versioned } from '../../../core/protocol/codec.ts';
import { tenureIn } from '../../../core/protocol/dossier.ts';

const LAST = 'last';

/** A timeout certificate covers an executor's epochs up to a term. Those that it opens afterwards have a later one. */
export interface Term {
  readonly value: number;
}

export async function beginTerm({ store, archive, circle }: Seat): Promise<Term> {
  const table = store.table('term', versioned('term', 1, uint));
  const term = { value: (await table.get(LAST)) ?? 0 };
  // The time, where it can be, so that a restored backup does not repeat a term.
  const advance = (): void => table.put(LAST, (term.value = Math.max(Date.now(), term.value + 1)));
  advance();
  archive.on('change', ({ sealed, last }, before) => {
    // One that was away may see the seal, or only the succession that followed it.
    const evicted =
      sealed?.type === 'timeout'
        ? sealed.challenge
        : last?.succession.basis === 'timeout' && before && last !== before.last && tenureIn(before);
    if (evicted && evicted.term === term.value && sameBytes(evicted.executor, circle.keyPair.publicKey))
      advance();
  });
  return term;
}
