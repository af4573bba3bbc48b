// What a gateway asks of a circle's witnesses. Each is safe to repeat.
import { bool, type Infer, list, struct, text } from '../../protocol/codec.ts';
import { attempt, attempts, caller, verdict } from '../../protocol/effect-vote.ts';
import { runId } from '../../protocol/manifest.ts';

export const MAX_CALLERS_PER_ROUND = 256;

const effect = struct({ runId, upstream: text(64), key: text(128) });
export type Effect = Infer<typeof effect>;

export const AFFIRM = {
  role: 'gateway',
  method: 'affirm',
  request: list(caller, MAX_CALLERS_PER_ROUND),
  answer: list(verdict, MAX_CALLERS_PER_ROUND),
} as const;

/** `released` repeats the releases of this gateway that a witness may have missed. */
export const CLAIM_EFFECT = {
  role: 'gateway',
  method: 'claimEffect',
  request: struct({ caller, effect, attempt, released: attempts }),
  answer: struct({ verdict, isGranted: bool }),
} as const;

export const RELEASE_EFFECT = {
  role: 'gateway',
  method: 'releaseEffect',
  request: struct({ effect, released: attempts }),
  answer: struct({}),
} as const;

export const DOUBT_EFFECT = {
  role: 'gateway',
  method: 'doubtEffect',
  request: effect,
  answer: struct({}),
} as const;
