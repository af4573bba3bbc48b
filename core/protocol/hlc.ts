import { type Infer, struct, uint32, uint64 } from './codec.ts';

/** A hybrid logical clock: close to wall time, but never equal to or behind an earlier reading. */
export const hlc = struct({ physicalMs: uint64, logical: uint32 });
export type Hlc = Infer<typeof hlc>;

export const HLC_ZERO: Hlc = { physicalMs: 0, logical: 0 };
const MAX_LOGICAL = 0xffffffff;

export function tick(last: Hlc, wallMs: number): Hlc {
  if (wallMs > last.physicalMs) return { physicalMs: wallMs, logical: 0 };
  if (last.logical === MAX_LOGICAL) return { physicalMs: last.physicalMs + 1, logical: 0 };
  return { physicalMs: last.physicalMs, logical: last.logical + 1 };
}

export function isAfter(a: Hlc, b: Hlc): boolean {
  return a.physicalMs === b.physicalMs ? a.logical > b.logical : a.physicalMs > b.physicalMs;
}
