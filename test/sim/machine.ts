import type { Circle } from '../../core/coordination/circle.ts';
import type { Clock } from '../../core/node/clock.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import type { Dossier } from '../../core/protocol/dossier.ts';
import type { Enrolment } from '../../core/protocol/enrolment.ts';
import type { Role } from '../../core/protocol/roster.ts';
import { type KeyPair, keyPairFromSeed } from '../../core/protocol/signature.ts';
import { Drive } from './disk.ts';
import type { Hearings } from '../../roles/witness/wake/hearings.ts';
import type { Executor } from './executor.ts';
import type { World } from './world.ts';

export const CRASH_POINTS = ['before a write', 'before a sync', 'after a sync', 'after a vote'] as const;
export type CrashPoint = (typeof CRASH_POINTS)[number];

/** One life of a machine. Once it is dead its timers never fire, and nothing that it still does is seen. */
export class Process {
  readonly machine: Machine;
  readonly clock: Clock;
  isAlive = true;
  pausedUntilMs = 0;
  /** Set to have it die when it next gets there. */
  doom: { point: CrashPoint; downMs: number } | undefined;
  circle: Circle | undefined;
  executor: Executor | undefined;
  hearings: Hearings | undefined;

  constructor(machine: Machine) {
    const { timeline, chance } = machine.world;
    const [bornMs, rate] = [timeline.nowMs, chance.pick([1, 1, 0.8, 1.25])];
    this.machine = machine;
    this.clock = {
      wallMs: () => 1_800_000_000_000 + timeline.nowMs + machine.skewMs,
      monotonicMs: () => (timeline.nowMs - bornMs) * rate,
      after: (delayMs, task) => this.after(delayMs / rate, task),
      random: () => chance.next(),
    };
  }

  get isRunning() {
    return this.isAlive && this.pausedUntilMs <= this.machine.world.timeline.nowMs;
  }

  after(delayMs: number, task: () => void) {
    const { timeline } = this.machine.world;
    const run = () => {
      if (this.isRunning) task();
      else if (this.isAlive) cancel = timeline.after(this.pausedUntilMs - timeline.nowMs, run);
    };
    let cancel = timeline.after(delayMs, run);
    return () => cancel();
  }

  sleep(delayMs: number) {
    return new Promise<void>((resolve) => this.after(delayMs, resolve));
  }

  reaches(point: CrashPoint) {
    if (!this.isAlive || this.doom?.point !== point) return;
    this.machine.world.saw(`crash ${point}`);
    this.machine.crash(this.doom.downMs);
  }
}

export class Machine {
  readonly world: World;
  readonly name: string;
  readonly role: Role;
  readonly keyPair: KeyPair;
  readonly id: string;
  readonly drive: Drive;
  /** For one that is not in the first roster. */
  enrolment: Enrolment | undefined;
  process: Process | undefined;
  skewMs = 0;
  isDestroyed = false;
  /** One is drawn for each checkpoint. */
  prunesAfterMs = [0, 0, 300, Infinity];
  /** Its removal has been asked for, so no fault may count on it. */
  isLeaving = false;

  constructor(world: World, name: string, role: Role) {
    this.world = world;
    this.name = name;
    this.role = role;
    this.keyPair = keyPairFromSeed(world.chance.bytes(32));
    this.id = toHex(this.keyPair.publicKey);
    this.drive = new Drive(world.chance);
  }

  /** What it knows of a run, and could not lose in a crash. */
  dossierOf(runId: string): Dossier | undefined {
    return this.drive.durable('dossiers').get(runId)?.value.dossier;
  }

  start() {
    if (this.process || this.isDestroyed) return;
    this.world.trace(`${this.name} starts`);
    this.process = new Process(this);
    this.world.boot(this.process);
  }

  crash(downMs: number) {
    if (!this.process) return;
    this.world.trace(`${this.name} crashes`);
    this.process.isAlive = false;
    this.process = undefined;
    this.drive.losePower();
    this.world.network.review();
    this.world.timeline.after(downMs, () => this.start());
  }

  destroy() {
    this.isDestroyed = true;
    this.crash(0);
  }
}
