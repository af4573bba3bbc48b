import { NO_BYTES, sameBytes } from './bytes.ts';
import { type Infer, oneOf, set, struct, text } from './codec.ts';
import { digest, hash32 } from './hash.ts';
import { functionName } from './manifest.ts';

/** The SDK's id for one call, which every replay draws again from the run's seeded generator. */
export const correlationId = text(128);

const MAX_INTENTS = 1024;

/** One call that the orchestrator makes. Two engines agree on a run while they agree on these. */
export const intent = struct({
  kind: oneOf('kind of intent', ['step', 'sleep', 'hook', 'attributes', 'end']),
  name: functionName,
  id: correlationId,
  argsHash: hash32,
});
export type Intent = Infer<typeof intent>;

/** A set, because `Promise.all` makes several calls at once and in no recorded order. */
export const intents = set(intent, MAX_INTENTS, ({ id }) => id);

/** Stands for the arguments of a sleep, whose end differs from one replay to the next. */
export const NO_ARGUMENTS: Uint8Array = digest('arguments', NO_BYTES);

export function sameIntent(a: Intent, b: Intent): boolean {
  return a.kind === b.kind && a.name === b.name && a.id === b.id && sameBytes(a.argsHash, b.argsHash);
}
