/** The last instant that a Date can hold. A signed time may be later. */
export const MAX_DATE_MS = 8.64e15;

export const isoOf = (ms: number): string => new Date(Math.min(ms, MAX_DATE_MS)).toISOString();
