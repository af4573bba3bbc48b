import { z } from 'zod';
import type { Circle } from '../../core/coordination/circle.ts';
import type { Custodians } from '../../core/coordination/dispatch.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { type Tier, TIERS } from '../../core/protocol/manifest.ts';

export const tierSetting = z.enum(TIERS);

/** A run may come to fall short of its tier, but does not start without the holders that it asks for. */
export function assertProvided(tier: Tier, circle: Circle, custodians: Custodians): void {
  if (tier === 'mutual-stake' && circle.membersIn('executor').length < 2)
    throw new FreeholdError(
      'REQUEST_INVALID',
      'mutual-stake needs a second executor. Add one with `freehold invite executor`.',
    );
  if (tier === 'contracted' && custodians.peers.length === 0)
    throw new FreeholdError(
      'REQUEST_INVALID',
      'contracted needs a custodian for the whole circle. Hire one with `freehold custody hire`.',
    );
}
