const UNITS = [
  ['d', 86_400_000],
  ['h', 3_600_000],
  ['min', 60_000],
  ['s', 1000],
] as const;

export const number = (count: number): string => count.toLocaleString('en');
export const counted = (count: number, one: string, many = `${one}s`): string =>
  `${number(count)} ${count === 1 ? one : many}`;
export const short = (hex: string): string => (/^[0-9a-f]{64}/.test(hex) ? hex.slice(0, 12) : hex);

export function duration(ms: number): string {
  if (ms < 1000) return `${Math.max(0, Math.round(ms))} ms`;
  if (ms < 59_950) return `${Number((ms / 1000).toFixed(ms < 10_000 ? 2 : 1))} s`;
  const seconds = Math.round(ms / 1000) * 1000;
  const at = UNITS.findIndex(([, size]) => seconds >= size);
  const [[unit, size], [lesser, lesserSize]] = [UNITS[at] ?? UNITS[2], UNITS[at + 1] ?? UNITS[3]];
  const rest = Math.floor((seconds % size) / lesserSize);
  return `${number(Math.floor(seconds / size))} ${unit}${rest > 0 ? ` ${rest} ${lesser}` : ''}`;
}

export function relative(ms: number, nowMs: number): string {
  const gapMs = Math.abs(nowMs - ms);
  const [unit, size] = UNITS.find(([, each]) => gapMs >= each) ?? [];
  if (!size) return 'now';
  const gap = `${number(Math.floor(gapMs / size))} ${unit}`;
  return ms > nowMs ? `in ${gap}` : `${gap} ago`;
}

/** In the viewer's zone. A journal may name a time that no date can hold. */
function formatter(options: Intl.DateTimeFormatOptions): (ms: number) => string {
  const format = new Intl.DateTimeFormat(undefined, { hourCycle: 'h23', ...options });
  return (ms) => (Math.abs(ms) <= 8.64e15 ? format.format(ms) : 'beyond any date');
}

export const dateTime = formatter({ dateStyle: 'medium', timeStyle: 'medium' });
export const clock = formatter({ hour: '2-digit', minute: '2-digit' });
export const day = formatter({ month: 'short', day: 'numeric' });

export function bytes(count: number): string {
  if (count < 1024) return counted(count, 'byte');
  const power = Math.min(4, Math.floor(Math.log2(count) / 10));
  return `${(count / 1024 ** power).toFixed(1)} ${'KMGT'[power - 1]}iB`;
}

/** The least of 1, 2 and 5 times a power of ten that is not below `value`. */
export function roundUp(value: number): number {
  const power = 10 ** Math.floor(Math.log10(Math.max(1, value)));
  return ([1, 2, 5].find((step) => step * power >= value) ?? 10) * power;
}

/** The SDK's name for a run's stream has the run's id in it, and the namespace in base64url. */
export function streamLabel(name: string): string {
  const [isUsers, namespace] = /^strm_\w{26}_user(?:_([\w-]+))?$/.exec(name) ?? [];
  if (!namespace) return isUsers ? 'output' : name;
  try {
    const binary = atob(namespace.replaceAll('-', '+').replaceAll('_', '/'));
    return new TextDecoder().decode(Uint8Array.from(binary, (char) => char.charCodeAt(0)));
  } catch {
    return name;
  }
}
