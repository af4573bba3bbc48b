// From a time to a place in the waterfall. A wait that dwarfs all else is folded, or a month's sleep would hide the steps.
import { roundUp } from '../format.ts';

const SHORTEST_FOLD_MS = 5000;
const DWARFS = 5;
/** How much of the width the folds take between them. */
const FOLDS_SHARE = 0.2;
const TICKS = 6;
const STEPS_MS = [10e3, 15e3, 30e3, 60e3, 120e3, 300e3, 600e3, 1800e3, 3600e3, 10_800e3, 21_600e3, 43_200e3];
const DAY_MS = 86_400_000;

export interface Scale {
  /** In per cent. */
  at: (ms: number) => number;
  folds: { fromMs: number; toMs: number }[];
  ticks: number[];
}

/** `times` ascend. */
export function scaleOf(times: number[]): Scale {
  const [fromMs = 0, toMs = 0] = [times[0], times.at(-1)];
  const gaps = times.slice(1).map((end, at) => ({ fromMs: times[at] ?? end, toMs: end }));
  let [keptMs, longMs] = [0, Infinity];
  for (const gapMs of gaps.map((gap) => gap.toMs - gap.fromMs).sort((a, b) => a - b)) {
    if (gapMs >= SHORTEST_FOLD_MS && gapMs > DWARFS * keptMs && keptMs > 0) longMs = gapMs;
    if (gapMs >= longMs) break;
    keptMs += gapMs;
  }
  const folds = gaps.filter((gap) => gap.toMs - gap.fromMs >= longMs);
  const foldMs = (keptMs * FOLDS_SHARE) / (1 - FOLDS_SHARE) / (folds.length || 1);
  const widthMs = keptMs + foldMs * folds.length || 1;

  function at(ms: number): number {
    const bounded = Math.max(fromMs, Math.min(toMs, ms));
    let place = bounded - fromMs;
    for (const fold of folds) {
      const within = Math.max(0, Math.min(fold.toMs, bounded) - fold.fromMs);
      place -= within * (1 - foldMs / (fold.toMs - fold.fromMs));
    }
    return (100 * place) / widthMs;
  }

  const roughMs = widthMs / TICKS;
  const stepMs =
    roughMs <= 5000
      ? roundUp(roughMs)
      : (STEPS_MS.find((step) => step >= roughMs) ?? DAY_MS * roundUp(roughMs / DAY_MS));
  // Up to the first fold the ticks are round. After it, they mark where each fold ends.
  const plainMs = (folds[0]?.fromMs ?? toMs) - fromMs;
  const round = Array.from(
    { length: Math.floor(plainMs / stepMs) + 1 },
    (_, count) => fromMs + count * stepMs,
  );
  const ticks: number[] = [];
  for (const ms of [...round, ...folds.map((fold) => fold.toMs)])
    if (at(ms) < 92 && at(ms) - at(ticks.at(-1) ?? ms) >= (ticks.length > 0 ? 12 : 0)) ticks.push(ms);
  return { at, folds, ticks };
}
