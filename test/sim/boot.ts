import { Circle } from '../../core/coordination/circle.ts';
import { untilEnrolled } from '../../core/coordination/joining.ts';
import { Archive } from '../../core/journal/archive.ts';
import type { Logger } from '../../core/node/node.ts';
import { LIVENESS_PROFILES } from '../../core/protocol/liveness.ts';
import type { Standing } from '../../core/protocol/reducer.ts';
import { circleOf } from '../../core/protocol/roster.ts';
import { serveAsWitness } from '../../roles/witness/service.ts';
import { pruneByChance } from './checkpoints.ts';
import { Executor } from './executor.ts';
import type { Process } from './machine.ts';

/** Starts the production code of a machine's role, on the simulated network, disk, clock and ledger. */
export async function boot(process: Process) {
  const { machine, clock } = process;
  const { world } = machine;
  const onWrite = (table: string, value: Standing) => {
    if (table === 'final/standings') world.oracle.reduced(value);
  };
  const disk = machine.drive.mount(process, onWrite);
  const parts = {
    id: circleOf(world.firstRoster.roster.founder),
    // A copy, by which the signatures of this life are told from those of the last.
    keyPair: { ...machine.keyPair },
    peers: world.network.attach(process),
    disk,
    clock,
    log: logOf(process),
  };
  const circle = await Circle.open(parts, machine.enrolment ? undefined : world.firstRoster);
  process.circle = circle;
  try {
    await untilEnrolled(circle, machine.enrolment);
  } catch (error) {
    // A removal outdates the invites that are still open, and a former member does not start again.
    const isOutdated = /have changed since|cannot be removed, or has gone/.test(String(error));
    if (!process.isAlive || (isOutdated && world.removals > 0) || circle.isFormer)
      return process.isAlive && machine.destroy();
    throw error;
  }
  const leaveIfRemoved = () => {
    if (!circle.isFormer) return;
    world.saw(`${machine.role} removed`);
    process.after(world.chance.pick([0, 2000]), () => machine.destroy());
  };
  circle.on('change', leaveIfRemoved);
  leaveIfRemoved();
  if (machine.enrolment) world.saw(`${machine.role} admitted`);
  const archive = await Archive.open(disk);
  pruneByChance(process, circle, archive);

  if (machine.role === 'executor') {
    watchAnswers(process, circle);
    const executor = new Executor(process, circle, archive);
    await executor.start();
    process.executor = executor;
  } else {
    const { hearings } = await serveAsWitness({
      circle,
      archive,
      blobs: { hold: async () => undefined },
      ledger: world.autobase.open(process),
      copyPromises: async () => undefined,
      cooldownMs: LIVENESS_PROFILES.lan.cooldownMs,
      assertRoom: () => undefined,
    });
    process.hearings = hearings;
  }
}

/** Production code logs an error only for what should never happen. */
function logOf(process: Process) {
  const { world, name, drive } = process.machine;
  const trace = (...parts: unknown[]) => process.isAlive && world.trace(`${name}: ${parts.at(-1)}`);
  const error = ({ err, code }: { err?: Error; code?: string }, message: string) => {
    if (code === 'WITNESS_NOT_READY' && drive.wasRestored) world.saw('witness found rolled back');
    else if (process.isAlive) world.fail(`${name}: ${message} ${err?.stack ?? ''}`);
  };
  return { debug: trace, warn: trace, error } as unknown as Logger;
}

function watchAnswers({ machine: { world } }: Process, circle: Circle) {
  const ask = circle.ask.bind(circle);
  circle.ask = async (to, method, request, options) => {
    const answer: any = await ask(to, method, request, options);
    if (method === 'hold' && answer.type === 'refused') world.saw(`head refused: ${answer.reason}`);
    if (method === 'hold' && answer.type === 'behind') world.saw('holder behind');
    if (method === 'propose' && answer.refused) world.saw(`event refused: ${answer.refused}`);
    if (method === 'propose' && answer.refused === 'seal rule' && !world.seen.has('successors cheat'))
      world.fail('An honest successor made a choice that the seal rule forbids');
    return answer;
  };
}
