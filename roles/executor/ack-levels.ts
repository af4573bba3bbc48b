import { z } from 'zod';
import type { Circle } from '../../core/coordination/circle.ts';
import type { Custodians } from '../../core/coordination/dispatch.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { type AckLevel, describeAck } from '../../core/protocol/manifest.ts';
import { MAX_MEMBERS } from '../../core/protocol/roster.ts';

/** As a config, a flag or an attribute writes it. */
export const ackSetting = z.unknown().transform((given, context): AckLevel => {
  if (given === 'local' || given === 'survivable' || given === 'finalized') return { type: given };
  const count =
    typeof given === 'string'
      ? Number(/^replicas ?= ?(\d+)$/.exec(given)?.[1])
      : z.strictObject({ replicas: z.int() }).safeParse(given).data?.replicas;
  if (count && count > 0 && count < MAX_MEMBERS) return { type: 'replicas', count };
  context.addIssue(`Use local, survivable, finalized, or replicas=K with K from 1 to ${MAX_MEMBERS - 1}`);
  return z.NEVER;
});

/** A level that the circle is too small for would be waited for without end. */
export function assertReachable(level: AckLevel, circle: Circle, custodians: Custodians): void {
  if (level.type !== 'replicas') return;
  const others = circle.holders.length - 1 + custodians.peers.length;
  if (level.count > others)
    throw new FreeholdError(
      'REQUEST_INVALID',
      `${describeAck(level)} needs that many other executors, witnesses and custodians, and the circle has ${others}.`,
    );
}
