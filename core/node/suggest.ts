import { closest, distance } from 'fastest-levenshtein';

/** A sentence that offers the nearest known name, or nothing when none is near. */
export function didYouMean(given: string, known: string[]): string {
  if (known.length === 0 || given.length > 200) return '';
  const folded = known.map((name) => name.toLowerCase());
  const nearest = closest(given.toLowerCase(), folded);
  const isNear = distance(given.toLowerCase(), nearest) <= Math.max(2, given.length / 3);
  return isNear ? ` Did you mean ${JSON.stringify(known[folded.indexOf(nearest)])}?` : '';
}
