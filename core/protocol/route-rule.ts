// Which requests a rule such as "POST /v1/charges/*" names. An upstream reads paths in its own way, so only those
// that every server reads alike are taken at all, and a denial matches more loosely than a permission.

export const METHODS = ['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE', 'OPTIONS'];
export const MAX_TARGET_LENGTH = 4096;
const MAX_RULE_LENGTH = 256;
const ANY = '*';
const REST = '**';

export interface Route {
  method: string;
  /** Decoded. A trailing slash is a last, empty segment. */
  segments: string[];
}

/** Its method may be `*`. A segment may be `*` for any one, and the last `**` for any number. */
export type Rule = Route;

export const RULE_ADVICE =
  'Write a rule as "POST /v1/charges", with * for any method or one segment, and a last ** for the rest';

/** Whether the method only reads, by convention. */
export const isRead = (method: string): boolean =>
  method === 'GET' || method === 'HEAD' || method === 'OPTIONS';

/** What some server would take for a separator, another round of escapes, or a step in the tree. */
const AMBIGUOUS = /[/\\\p{Cc}]|%[0-9a-f]{2}|^[. ]*(?:[;?#]|$)/iu;

/** Undefined for a path that could lead anywhere but where it seems to. */
export function segmentsOf(path: string): string[] | undefined {
  if (!/^\/[\x21-\x7e]*$/.test(path) || /[?#]/.test(path)) return undefined;
  const raw = path.slice(1).split('/');
  try {
    const segments = raw.map((each) => (each.includes('%') ? decodeURIComponent(each) : each));
    const isPlain = (segment: string, index: number): boolean =>
      (segment === '' && index === raw.length - 1) || !AMBIGUOUS.test(segment.normalize('NFKC'));
    return segments.every(isPlain) ? segments : undefined;
  } catch {
    return undefined;
  }
}

export function parseRule(text: string): Rule | undefined {
  const [, method = '', path = ''] = /^(\S+) +(\S+)$/.exec(text.trim()) ?? [];
  if (text.length > MAX_RULE_LENGTH || !path.isWellFormed()) return undefined;
  const segments = segmentsOf(path.replace(/[^\x21-\x7e]+/g, encodeURIComponent));
  const isWhole = (segment: string, index: number, all: string[]): boolean =>
    !segment.includes(ANY) || segment === ANY || (segment === REST && index === all.length - 1);
  return (method === ANY || METHODS.includes(method)) && segments?.every(isWhole)
    ? { method, segments }
    : undefined;
}

export const formatRule = ({ method, segments }: Rule): string =>
  `${method} /${segments.map(encodeURIComponent).join('/')}`;

function fits(
  pattern: string[],
  segments: string[],
  isSame: (wanted: string, given: string) => boolean,
): boolean {
  const hasRest = pattern.at(-1) === REST;
  const fixed = hasRest ? pattern.slice(0, -1) : pattern;
  if (hasRest ? segments.length < fixed.length : segments.length !== fixed.length) return false;
  return fixed.every((wanted, index) => {
    const given = segments[index] as string;
    return wanted === ANY ? given !== '' : isSame(wanted, given);
  });
}

export function permits(rule: Rule, { method, segments }: Route): boolean {
  const isMethod = rule.method === ANY ? METHODS.includes(method) : rule.method === method;
  return isMethod && fits(rule.segments, segments, (wanted, given) => wanted === given);
}

/** Ignores case, parameters, an extension and a trailing slash, as some servers do, and takes HEAD for GET. */
export function resembles(rule: Rule, { method, segments }: Route): boolean {
  const fold = (all: string[]): string[] =>
    all.filter(Boolean).map((each) =>
      each
        .normalize('NFKC')
        .toUpperCase()
        .toLowerCase()
        .replace(/[;?#].*/s, '')
        .trim(),
    );
  const isMethod = [ANY, method, method === 'HEAD' && 'GET'].includes(rule.method);
  return isMethod && fits(fold(rule.segments), fold(segments), (a, b) => b === a || b.startsWith(`${a}.`));
}

/** Whether `parent` permits all that `child` does. */
export function covers(parent: Rule, child: Rule): boolean {
  if (parent.method !== ANY && parent.method !== child.method) return false;
  const hasRest = child.segments.at(-1) === REST;
  if (hasRest && parent.segments.at(-1) !== REST) return false;
  return fits(parent.segments, hasRest ? child.segments.slice(0, -1) : child.segments, (a, b) => a === b);
}
