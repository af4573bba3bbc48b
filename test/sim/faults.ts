import { fork, outstay, shortChange, truncate } from './equivocation.ts';
import type { Executor } from './executor.ts';
import { CRASH_POINTS } from './machine.ts';
import { CALM } from './network.ts';
import type { World } from './world.ts';
import type { Writer } from './writer.ts';

const MAX_WITNESSES = 5;
const MAX_EXECUTORS = 3;

type Fault = (world: World) => void;

const lasting = ({ chance }: World) => chance.pick([50, 500, 2000, 3500]) * (0.5 + chance.next());

/** A fault that needs an epoch that is being written. */
const atWriter =
  (act: (executor: Executor, writer: Writer) => Promise<unknown> | void): Fault =>
  ({ chance, executors }) => {
    const open = executors
      .filter(({ process }) => process.isRunning)
      .flatMap((executor) => [...executor.writers.values()].map((writer) => ({ executor, writer })));
    const chosen = chance.pick(open.filter(({ writer }) => !writer.fencedBy));
    chosen?.executor.detach('A fault', Promise.resolve(act(chosen.executor, chosen.writer)));
  };

/** Everything that goes wrong. A witness's disk is never among it: one that forgets is a new member. */
export const FAULTS: Record<string, Fault> = {
  'bad weather'(world) {
    const { chance, network, timeline } = world;
    const rate = () => chance.pick([0, 0.05, 0.25]);
    network.weather = { loss: rate(), delay: rate(), duplication: rate(), truncation: rate() / 5 };
    timeline.after(lasting(world), () => (network.weather = CALM));
  },

  partition(world) {
    const { chance, machines, network, timeline } = world;
    const side = chance.happens(0.5) ? [chance.pick(machines)] : chance.some(machines);
    const rest = machines.filter((machine) => !side.includes(machine));
    const [from, to] = chance.happens(0.5) ? [side, rest] : [rest, side];
    timeline.after(lasting(world), network.partition(from, to, chance.happens(0.5)));
  },

  /** Each then thinks itself first in line, so they race for the runs of one that is silent. */
  'executors lose sight of each other'(world) {
    const executors = world.machinesIn('executor');
    for (const one of executors) {
      const others = executors.filter((other) => other !== one);
      world.timeline.after(3000, world.network.partition([one], others, false));
    }
    world.chance.pick(executors).crash(3000);
  },

  crash: (world) => world.chance.pick(world.machines).crash(lasting(world)),

  'crash at a write'(world) {
    const { process } = world.chance.pick(world.machines);
    if (process) process.doom = { point: world.chance.pick(CRASH_POINTS), downMs: lasting(world) };
  },

  'power cut'(world) {
    for (const machine of world.machines) machine.crash(world.chance.between(10, 500));
  },

  pause(world) {
    const { process } = world.chance.pick(world.machines);
    if (process)
      process.pausedUntilMs = Math.max(process.pausedUntilMs, world.timeline.nowMs + lasting(world));
  },

  'leader pauses': atWriter(
    ({ process, world }) => void (process.pausedUntilMs = world.timeline.nowMs + 2500),
  ),

  'executor is unwell'(world) {
    const executor = world.chance.pick(world.executors);
    if (!executor) return;
    executor.isWell = false;
    world.timeline.after(lasting(world), () => (executor.isWell = true));
  },

  'clock jumps'({ chance, machines }) {
    chance.pick(machines).skewMs = chance.between(-86_400_000, 86_400_000);
  },

  'executor destroyed'(world) {
    const founded = world.machinesIn('executor').filter(({ enrolment }) => !enrolment);
    if (founded.length > 1) world.chance.pick(founded).destroy();
  },

  'executor restored from a backup'(world) {
    const machine = world.chance.pick(world.machinesIn('executor'));
    // Until the circle has a witness, the founder's disk is the only record of who is in it.
    if (!world.firstRoster.roster.base) return;
    const restore = machine.drive.backUp();
    world.timeline.after(world.chance.between(100, 1500), () => {
      machine.crash(lasting(world));
      restore();
    });
  },

  /** The model executor answers no summons, so the challenge is upheld against a writer that is at work. */
  'timer is challenged': atWriter((executor, writer) => {
    const { chance, timeline, machines } = executor.world;
    const timer = { dueAtMs: 0, handle: chance.bytes(16) };
    for (const machine of machines.filter(({ role }) => role === 'witness'))
      for (const inMs of [chance.between(0, 150), chance.between(150, 1500)])
        timeline.after(
          inMs,
          () => machine.process?.isRunning && void machine.process.hearings?.challenge(timer),
        );
    return writer.owe(timer);
  }),

  handoff: atWriter((executor, writer) => executor.handOver(writer)),

  fork: atWriter((executor, writer) => {
    const { chance } = executor.world;
    const core = chance.happens(0.8) ? writer.journal : writer.stream;
    const keep = Math.max(1, core.stored.length - chance.pick([0, 0, 1, 2]));
    fork(executor, writer, {
      core,
      keep,
      add: chance.between(1, 4),
      to: chance.some(executor.circle.witnesses),
    });
  }),

  truncation: atWriter(truncate),
  'writer outstays its epoch': atWriter((executor, writer) =>
    Promise.all([outstay(executor, writer), executor.handOver(writer)]),
  ),

  'successors cheat': atWriter((executor, writer) => {
    executor.world.executors.forEach(shortChange);
    return executor.handOver(writer);
  }),

  replays({ chance, network, timeline }) {
    for (const request of chance.some(network.overheard))
      timeline.after(chance.between(0, 3000), () => network.inject(request));
  },

  /** A member's own messages with a bit changed or the end missing, and the same from a stranger. */
  forgeries({ chance, network }) {
    for (const request of chance.some(network.overheard)) {
      const at = chance.between(0, request.bytes.length - 1);
      const flipped = Buffer.from(request.bytes);
      flipped[at]! ^= 1 << chance.between(0, 7);
      const changes = [
        { bytes: flipped },
        { bytes: request.bytes.subarray(0, at) },
        { from: '00'.repeat(32) },
      ];
      // Claims are not signed: the connection vouches for them, and executors are trusted with tokens.
      if (request.method !== 'claim') network.inject({ ...request, ...chance.pick(changes) });
    }
  },

  'witness joins'(world) {
    if (world.machinesIn('witness').length < MAX_WITNESSES) world.invite('witness');
  },

  'executor joins'(world) {
    if (world.machinesIn('executor').length < MAX_EXECUTORS) world.invite('executor');
  },

  'witness is replaced'(world) {
    const old = world.chance.pick(world.machinesIn('witness').filter(({ enrolment }) => !enrolment));
    if (old) world.invite('witness', old);
  },

  'witness leaves'(world) {
    const founded = world.machinesIn('witness').filter(({ enrolment }) => !enrolment);
    const needsTwo = world.runs.some(
      ({ policy }) => policy.faultyWitnesses > 0 || policy.ack.type === 'replicas',
    );
    if (founded.length > (needsTwo ? 2 : 1)) world.remove(world.chance.pick(founded));
  },

  /** Not the founder, which gives the invites. */
  'executor is dismissed'(world) {
    const founded = world.machinesIn('executor').filter(({ enrolment }) => !enrolment);
    const others = founded.filter((machine) => machine !== world.machines[0]);
    if (founded.length > 1) world.remove(world.chance.pick(others));
  },
};
