import type { Seat } from '../../../core/coordination/seat.ts';
import { AHEAD, CHALLENGE, OVERDUE } from '../../../core/coordination/wake/calls.ts';
import { Desk } from '../../../core/coordination/wake/desk.ts';
import { keepShelves } from '../../../core/coordination/wake/shelving.ts';
import { Horizons } from '../../../core/journal/horizon/horizons.ts';
import type { Health } from '../../../core/node/health.ts';
import type { Fitness } from '../fitness.ts';
import type { Hearings } from './hearings.ts';

/** As much of a service's allowance as reading so many timers. */
const CHALLENGE_COST = 64;

export interface WakeParts extends Pick<Seat, 'circle' | 'vendors'> {
  fitness: Fitness;
  hearings: Hearings;
  health: Health;
}

/** All that a wake service needs of a circle whose executors are off. */
export async function serveWakeServices({
  circle,
  vendors,
  fitness,
  hearings,
  health,
}: WakeParts): Promise<void> {
  const horizons = await Horizons.open(circle.disk);
  keepShelves(circle, horizons, () => health.assertRoom());

  const desk = new Desk(vendors, circle);
  desk.serveListing(AHEAD, (stretch) => horizons.read(stretch));
  desk.serveListing(OVERDUE, async (stretch) => {
    fitness.assertFit();
    const timers = await hearings.obligations.due(stretch);
    return { timers, laterAtMs: null, pending: horizons.pending, fault: null };
  });
  desk.serve(
    CHALLENGE,
    (timers) => CHALLENGE_COST * timers.length,
    (timers) => {
      fitness.assertFit();
      return Promise.all(timers.map((timer) => hearings.challenge(timer)));
    },
  );
}
