// Sizes, times and money, as people read them.
import { UNIT_MS } from '../core/node/duration.ts';

const SIZES = ['B', 'KB', 'MB', 'GB', 'TB'];

export function sizeOf(bytes: number): string {
  const power = Math.min(Math.floor(Math.log2(Math.max(1, bytes)) / 10), SIZES.length - 1);
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${SIZES[power]}`;
}

export function timeOf(ms: number): string {
  const [unit, unitMs] = Object.entries(UNIT_MS).findLast(([, each]) => ms >= each && ms % each === 0) ?? [
    'ms',
    1,
  ];
  return `${ms / unitMs}${unit}`;
}

/** A currency that ISO 4217 does not know has no known subunit, so its amounts stay as they are counted. */
export function moneyOf(amount: number, currency: string): string {
  const isKnown = Intl.supportedValuesOf('currency').includes(currency);
  const places = isKnown
    ? (new Intl.NumberFormat('en', { style: 'currency', currency }).resolvedOptions().maximumFractionDigits ??
      0)
    : 0;
  const digits = String(amount).padStart(places + 1, '0');
  return `${places > 0 ? `${digits.slice(0, -places)}.${digits.slice(-places)}` : digits} ${currency}`;
}

/** Rounded down, so that it never flatters. */
export const percentOf = (share: number): string => `${Math.floor(1000 * share) / 10}%`;
