// The text that stands for a data subject's value. It imports nothing, since steps and the dashboard both use it.

const PERSONAL_PREFIX = 'freehold:personal:';
/** The subject's hash, the key's id, and the sealed value. */
export const PERSONAL_REFERENCE = /^freehold:personal:1:([0-9a-f]{32}):([0-9a-f]{32}):([\w-]+)$/;
export const REDACTED = '[redacted]';

export const referenceHead = (subject: string): string => `${PERSONAL_PREFIX}1:${subject}:`;

/** What Freehold's World has beside the SDK's contract. */
export interface PersonalStore {
  seal(subject: string, json: string): Promise<string>;
  reveal(reference: string): Promise<string>;
}

/** A copy of a JSON value, with each reference replaced. */
export function mapReferences(json: unknown, replace: (reference: string) => unknown): unknown {
  if (typeof json === 'string') return PERSONAL_REFERENCE.test(json) ? replace(json) : json;
  if (Array.isArray(json)) return json.map((item) => mapReferences(item, replace));
  if (typeof json !== 'object' || json === null) return json;
  return Object.fromEntries(Object.entries(json).map(([key, field]) => [key, mapReferences(field, replace)]));
}
