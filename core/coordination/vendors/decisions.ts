// What a gateway tells a circle of its own audit log. A signed line may hold other circles' records, so these
// come without their signature, and are the gateway's word alone.
import { type Infer, list, optional, struct, text, uint } from '../../protocol/codec.ts';
import { runId } from '../../protocol/manifest.ts';

export const MAX_DECISIONS = 200;
export const MAX_DECISION_TEXT = 512;

const brief = text(3 * MAX_DECISION_TEXT);

const decision = struct({
  at: brief,
  decision: brief,
  reason: brief,
  upstream: brief,
  method: brief,
  path: brief,
  runId: brief,
  epoch: optional(uint),
  /** The key that signed the request, in hex. */
  executor: brief,
});
export type Decision = Infer<typeof decision>;

/** The latest decisions on the caller's circle, or on one of its runs, newest first. */
export const RECENT_DECISIONS = {
  method: 'recentDecisions',
  request: optional(runId),
  answer: list(decision, MAX_DECISIONS),
};
