// What is in custody, in parts that a challenger can name and check while it holds none of them.
import { type Infer, list, struct, uint, union } from '../codec.ts';
import { hash32 } from '../hash.ts';
import { signedHead } from '../head.ts';
import { runId } from '../manifest.ts';
import { OFFER_LIMITS } from './offer.ts';

/** A leaf of a blob's tree. A larger block counts for several, so that it is no cheaper to drop than they are. */
export const UNIT_BYTES = 16 * 1024;

/** What a block takes of a quota beside its own bytes. */
export const BLOCK_OVERHEAD_BYTES = 256;

const holding = union('holding', {
  core: { head: signedHead },
  blob: { size: uint, root: hash32 },
  /** The wrapped keys of a run up to this epoch, without which its blocks are of no use. */
  keys: { runId, epoch: uint },
});
export type Holding = Infer<typeof holding>;

const range = { holding, start: uint, count: uint };

/** Blocks of a core, leaves of a blob, or the one record of a run's keys. */
export const lot = struct({ ...range, bytes: uint, largestBytes: uint });
export type Lot = Infer<typeof lot>;

/** The part of a lot that a challenge asks for. */
const spot = struct(range);
export type Spot = Infer<typeof spot>;
export const spots = list(spot, OFFER_LIMITS.ranges[1]);

export const weightOf = (bytes: number): number => Math.max(1, Math.ceil(bytes / UNIT_BYTES));
export const unitsIn = ({ count, largestBytes }: Lot): number => count * weightOf(largestBytes);

export function lotOfBlob({ size, root }: { size: number; root: Uint8Array }): Lot {
  const largestBytes = Math.min(size, UNIT_BYTES);
  return {
    holding: { type: 'blob', size, root },
    start: 0,
    count: weightOf(size),
    bytes: size,
    largestBytes,
  };
}
