// One round of challenge and answer. Drawing and judging need a list of lots, and none of their contents.
import crypto from 'hypercore-crypto';
import { heightOf, LEAF_BYTES, rootFrom, sha256 } from '../../blobs/merkle.ts';
import { sameBytes } from '../../protocol/bytes.ts';
import { bytes, encode, type Infer, list, struct, union } from '../../protocol/codec.ts';
import { type Lot, type Spot, spots, UNIT_BYTES, weightOf } from '../../protocol/custody/lot.ts';
import { OFFER_LIMITS } from '../../protocol/custody/offer.ts';
import { admit, credentials } from '../../protocol/dossier.ts';
import { digest, hash32 } from '../../protocol/hash.ts';
import { inclusion, verifyInclusion } from '../../protocol/inclusion.ts';
import { MAX_BLOCK_BYTES } from '../../protocol/page.ts';
import type { CertifiedRoster } from '../../protocol/roster.ts';

export const MAX_BLOCKS_PER_RANGE = 4;
/** No range is added once an answer may be this long, so that the contract's time is enough to send it. */
const ANSWER_BYTES = 4 * 1024 * 1024;

const MAX_DRAWS = 16;

export const challenge = struct({ contract: hash32, nonce: hash32, spots });
export type Challenge = Infer<typeof challenge>;

const portion = union('portion', {
  missing: {},
  blocks: { blocks: list(bytes(MAX_BLOCK_BYTES), MAX_BLOCKS_PER_RANGE), proof: inclusion },
  leaf: { leaf: bytes(LEAF_BYTES), uncles: list(hash32, 64) },
  keys: { credentials },
});
export type Portion = Infer<typeof portion>;

export const answer = struct({ portions: list(portion, OFFER_LIMITS.ranges[1]), binding: hash32 });
export type Answer = Infer<typeof answer>;

/** The nonce comes first, so nothing computed before the challenge helps with it. */
export function bindingOf({ contract, nonce }: Challenge, portions: Portion[]): Uint8Array {
  const contents = portions.flatMap((each) => {
    if (each.type === 'keys') return [encode(credentials, each.credentials)];
    return each.type === 'blocks' ? each.blocks : each.type === 'leaf' ? [each.leaf] : [];
  });
  return crypto.hash([digest('custody binding', contract, nonce), ...contents]);
}

/** Lots laid end to end, so that each unit of them has a number. */
export interface Catalogued {
  lot: Lot;
  firstUnit: number;
  /** The first of its blocks that is still owed, or Infinity if nothing of it is. */
  owedFrom?: number;
}

/** Asks for every unit if there are no more than `ranges`. Otherwise each range begins at one drawn afresh. */
export async function drawSpots(
  { units, ranges }: { units: number; ranges: number },
  lotAt: (unit: number) => Promise<Catalogued>,
  below: (limit: number) => number,
): Promise<Spot[]> {
  const isEvery = units <= ranges;
  const chosen: Spot[] = [];
  let size = 0;
  // A draw that falls on what is no longer owed is made again, which keeps the others equally likely.
  for (
    let round = 0;
    round < (isEvery ? 1 : MAX_DRAWS) && chosen.length < ranges && size < ANSWER_BYTES;
    round++
  ) {
    const length = Math.min(units, ranges - chosen.length);
    const drawn = Array.from({ length }, (_, unit) => (isEvery ? unit : below(units)));
    const found = await Promise.all(drawn.map(async (unit) => ({ unit, ...(await lotAt(unit)) })));
    for (const { unit, lot, firstUnit, owedFrom = 0 } of found) {
      const offset = Math.floor((unit - firstUnit) / weightOf(lot.largestBytes));
      if (size >= ANSWER_BYTES || lot.start + offset < owedFrom) continue;
      const isRange = !isEvery && lot.holding.type === 'core' && lot.largestBytes <= UNIT_BYTES;
      const count = isRange ? Math.min(1 + below(MAX_BLOCKS_PER_RANGE), lot.count - offset) : 1;
      chosen.push({ holding: lot.holding, start: lot.start + offset, count });
      size += count * lot.largestBytes;
    }
  }
  return chosen;
}

/**
 * The least chance of catching a custodian that has lost 1% of the units, however it chose them. A range counts as
 * one draw whatever its length, since what is lost may lie together.
 */
export const chanceOfCatching = ({ ranges, units }: { ranges: number; units: number }): number =>
  ranges >= units ? 1 : 1 - 0.99 ** ranges;

export interface Fault {
  reason: string;
  /** Where another witness would find the same. */
  suspects: Spot[];
}

/** Undefined if the answer is right. */
export function faultIn(put: Challenge, given: Answer, rosters: CertifiedRoster[]): Fault | undefined {
  const { portions, binding } = given;
  if (portions.length !== put.spots.length || !sameBytes(binding, bindingOf(put, portions)))
    return { reason: "The answer is not bound to this challenge's nonce.", suspects: [] };
  const suspects = put.spots.filter((spot, index) => !isProved(spot, portions[index] as Portion, rosters));
  if (suspects.length === 0) return undefined;
  const missing = portions.filter(({ type }) => type === 'missing').length;
  const reason = `Of ${portions.length} ranges, ${missing} were missing and ${suspects.length - missing} did not match what was signed.`;
  return { reason, suspects };
}

function isProved({ holding, start, count }: Spot, given: Portion, rosters: CertifiedRoster[]): boolean {
  try {
    if (holding.type === 'core' && given.type === 'blocks') {
      verifyInclusion(holding.head, start, given.blocks, given.proof);
      return given.blocks.length === count;
    }
    if (holding.type === 'blob' && given.type === 'leaf') {
      const isAtDepth = given.uncles.length === heightOf(holding.size);
      return isAtDepth && sameBytes(rootFrom(sha256(given.leaf), start, given.uncles), holding.root);
    }
    if (holding.type !== 'keys' || given.type !== 'keys') return false;
    const epoch = admit(undefined, given.credentials, rosters).keyring?.keys.epoch;
    return epoch?.runId === holding.runId && epoch.epoch >= holding.epoch;
  } catch {
    return false;
  }
}
