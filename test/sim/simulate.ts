import { tenureIn } from '../../core/protocol/dossier.ts';
import { intercept } from './intercept.ts';
import { storm } from './storm.ts';
import { World } from './world.ts';

const RECOVERY_MS = 60_000;

export interface Outcome {
  /** Says how to see it again. */
  failure: string | undefined;
  seen: Set<string>;
  fingerprint: number;
}

export interface Options {
  /** Founds the circle, starts runs, and does harm. */
  plot?: (world: World) => Promise<unknown>;
  print?: (line: string) => void;
}

/** Plays a plot under the oracle's eye, then ends its faults and demands that every run finishes. */
export async function simulate(seed: number, { plot = storm, print }: Options = {}): Promise<Outcome> {
  const world = new World(seed, print);
  const restore = intercept(world);
  try {
    await plot(world);
    heal(world);
    const isOver = () => world.runs.every(({ isFinished }) => isFinished) && world.hasSettled;
    // A loss is a fault until it is noticed, and a call that may carry blobs has minutes to be answered.
    const unawareMs = Math.max(0, world.network.unawareUntilMs - world.timeline.nowMs);
    if (!(await world.until(isOver, unawareMs + RECOVERY_MS))) {
      const isExcused = world.hasSettled && world.runs.every((run) => run.isFinished || run.isDisowned);
      if (isExcused) world.saw('run disowned by its founder');
      else world.fail(describeStall(world));
    }
  } finally {
    restore();
  }
  const { failure, seen, fingerprint } = world;
  const again = plot === storm ? `\n  npm run sim -- --from ${seed} --seeds 1 --trace` : '';
  return { failure: failure && `Seed ${seed}: ${failure}${again}`, seen, fingerprint };
}

/** What was destroyed stays so. */
function heal(world: World) {
  world.trace('The storm is over');
  world.network.heal();
  for (const machine of world.machines) {
    machine.start();
    if (machine.process) machine.process.doom = undefined;
  }
}

function describeStall(world: World) {
  const stalled = world.runs.filter((run) => !run.isFinished);
  const views = stalled.flatMap(({ id }) =>
    world.machines.map((machine) => {
      const { name, isDestroyed } = machine;
      const dossier = machine.dossierOf(id);
      if (!dossier || isDestroyed) return `${name} has no ${id}`;
      const tenure = tenureIn(dossier);
      const leader = world.machines.find(({ keyPair }) =>
        Buffer.from(tenure.executor).equals(keyPair.publicKey),
      );
      const facts = [
        `${name} has epoch ${tenure.id.epoch} of ${id}, led by ${leader?.name}`,
        `at [${dossier.tracks.map(({ head }) => head.length)}]`,
        dossier.ending && 'ended',
        dossier.sealed && `sealed by ${dossier.sealed.type}`,
        dossier.abstains && 'abstaining',
      ];
      return facts.filter(Boolean).join(', ');
    }),
  );
  const what = stalled.length > 0 ? stalled.map(({ id }) => id).join(' and ') : 'A change of members';
  return [`${what} did not finish after the faults had ended`, ...views].join('\n    ');
}
