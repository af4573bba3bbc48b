export const UNIT_MS = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
export const DURATION_HINT = 'Give a time such as 90s, 15m, 24h or 7d';

export function parseDuration(text: string): number | undefined {
  const [, count, unit] = /^(0|[1-9]\d{0,3})([smhd])$/.exec(text) ?? [];
  return unit ? Number(count) * UNIT_MS[unit as keyof typeof UNIT_MS] : undefined;
}
