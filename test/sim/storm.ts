import type { AckLevel } from '../../core/protocol/manifest.ts';
import { FAULTS } from './faults.ts';
import { call, planRun } from './run.ts';
import type { World } from './world.ts';

const STORM_MS = 2500;

/** The plot of a seed: a small circle, a few runs, and faults at random moments. */
export async function storm(world: World) {
  const { chance, timeline } = world;
  const witnesses = chance.pick([0, 1, 1, 2, 2, 2, 3, 3, 3, 3, 3, 3, 4, 5]);
  world.found(witnesses === 0 ? 1 : chance.pick([2, 2, 2, 3]), witnesses);
  world.saw(`witnesses at first: ${witnesses}`);
  if (witnesses === 0) timeline.after(chance.between(0, 1000), () => world.invite('witness'));
  for (let runs = chance.pick([1, 2, 2, 3]); runs > 0; runs--) startRun(world, witnesses);

  // Each seed has only some kinds of fault, so that those meet each other often.
  const kinds = Array.from({ length: chance.between(2, 6) }, () => chance.pick(Object.keys(FAULTS)));
  for (let faults = chance.between(3, 10); faults > 0; faults--) {
    const kind = chance.pick(kinds);
    timeline.after(chance.between(40, STORM_MS - 500), () => {
      world.saw(kind);
      FAULTS[kind]!(world);
    });
  }
  await world.until(() => false, STORM_MS);
}

function startRun(world: World, witnesses: number) {
  const { chance, timeline } = world;
  const ack = chance.pick<AckLevel>([
    { type: 'local' },
    { type: 'replicas', count: witnesses > 1 ? 2 : 1 },
    { type: 'survivable' },
    { type: 'survivable' },
    { type: 'finalized' },
  ]);
  const run = planRun(world, {
    ack,
    faultyWitnesses: ack.type === 'finalized' && witnesses > 1 ? chance.between(0, 1) : 0,
    readiness: chance.happens(0.3) ? 'challenge' : 'declaration',
    steps: chance.between(2, 4),
    hasCheckpoints: chance.happens(0.4),
    token: chance.pick([undefined, undefined, 0, 0, 0]),
  });
  const startMs = chance.pick([60, chance.between(60, 1200)]);
  // A second caller creates the same run, perhaps at another executor.
  for (let callers = chance.pick([1, 1, 1, 2]); callers > 0; callers--)
    timeline.after(startMs, () => call(world, run));
}
