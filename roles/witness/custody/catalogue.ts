import type { LotPage } from '../../../core/coordination/custody/calls.ts';
import type { Catalogued } from '../../../core/coordination/custody/possession.ts';
import { MAX_BLOCKS_PER_RANGE } from '../../../core/coordination/custody/possession.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { type Holding, type Lot, type Spot, unitsIn, weightOf } from '../../../core/protocol/custody/lot.ts';

/**
 * What a contract covers, as this witness numbers it. The custodian takes the lots in order, and says how far it has
 * come. It is challenged only on those, so nobody can fail it by holding data back.
 */
export interface Catalogue {
  /** The numbers before this are those of an earlier edition, which counts for nothing. */
  readonly firstUnit: number;
  readonly units: number;
  readonly bytes: number;
  /** Resolves once it has all that the witness held when this was called. */
  refresh(): Promise<void>;
  lotAt(unit: number): Promise<Catalogued & { firstByte: number }>;
  pageFrom(unit: number): Promise<LotPage>;
  /** The fullest form of this core, blob or keyring among the lots before `unit`. */
  latest(of: Holding, unit: number): Promise<{ holding: Holding; owedFrom: number } | undefined>;
}

export function nameOf(holding: Holding): string {
  if (holding.type === 'keys') return `keys ${encodeURIComponent(holding.runId)}`;
  return holding.type === 'core'
    ? `core ${toHex(holding.head.signer)}`
    : `blob ${holding.size} ${toHex(holding.root)}`;
}

export const catalogueOf = (lot: Lot): Catalogue => ({
  firstUnit: 0,
  units: unitsIn(lot),
  bytes: lot.bytes,
  refresh: () => Promise.resolve(),
  lotAt: () => Promise.resolve({ lot, firstUnit: 0, firstByte: 0 }),
  pageFrom: (unit) =>
    Promise.resolve({
      from: unit,
      lots: unit === 0 ? [{ lot, runId: null, isOwed: true }] : [],
      dossiers: [],
      fixtures: null,
    }),
  latest: (of, unit) =>
    Promise.resolve(
      unit > 0 && nameOf(of) === nameOf(lot.holding) ? { holding: lot.holding, owedFrom: 0 } : undefined,
    ),
});

export async function bytesBefore(catalogue: Catalogue, unit: number): Promise<number> {
  if (unit <= catalogue.firstUnit) return 0;
  return unit >= catalogue.units ? catalogue.bytes : (await catalogue.lotAt(unit)).firstByte;
}

/** Another witness's spots, as far as the custodian owes them to this one, and in this one's own terms. */
export async function owedAmong(catalogue: Catalogue, held: number, suspects: Spot[]): Promise<Spot[]> {
  const owed: Spot[] = [];
  for (const { start, count, ...suspect } of suspects) {
    const { holding, owedFrom = 0 } = (await catalogue.latest(suspect.holding, held)) ?? {};
    if (!holding || start < owedFrom) continue;
    const [length, most] =
      holding.type === 'core'
        ? [holding.head.length, MAX_BLOCKS_PER_RANGE]
        : [holding.type === 'blob' ? weightOf(holding.size) : 1, 1];
    if (count > 0 && count <= most && start + count <= length) owed.push({ holding, start, count });
  }
  return owed;
}
