import { sorted } from '../../core/protocol/codec.ts';
import { APPLICANT, OFFER } from '../../core/protocol/enrolment.ts';
import { type CertifiedRoster, circleOf, type Role, ROSTER } from '../../core/protocol/roster.ts';
import { keyPairFromSeed } from '../../core/protocol/signature.ts';
import { boot } from './boot.ts';
import { Chance } from './chance.ts';
import { Autobase } from './ledger.ts';
import { Machine, type Process } from './machine.ts';
import { Network } from './network.ts';
import { Oracle } from './oracle.ts';
import type { Run } from './run.ts';
import { Timeline } from './timeline.ts';

const writerOf = ({ role, keyPair }: Machine) => (role === 'witness' ? keyPair.publicKey : null);

/** One circle and everything around it. */
export class World {
  readonly chance: Chance;
  readonly timeline = new Timeline();
  readonly network = new Network(this);
  readonly oracle = new Oracle(this);
  readonly autobase: Autobase;
  /** The founder is first. */
  readonly machines: Machine[] = [];
  readonly runs: Run[] = [];
  /** The kinds of thing that have happened. */
  readonly seen = new Set<string>();
  /** Of every request that has been delivered. */
  fingerprint = 0;
  firstRoster!: CertifiedRoster;
  failure: string | undefined;
  readonly #print: ((line: string) => void) | undefined;

  constructor(seed: number, print?: (line: string) => void) {
    this.chance = new Chance(seed);
    this.autobase = new Autobase(this);
    this.#print = print;
  }

  get isTraced() {
    return this.#print !== undefined;
  }

  /** Those that are up. */
  get executors() {
    return this.machines.flatMap(({ process }) => process?.executor ?? []);
  }

  /** Whether everyone who was invited is in, and votes. */
  get hasGrown() {
    return this.machines.every(({ enrolment, isDestroyed, process }) => {
      const circle = process?.circle;
      return !enrolment || isDestroyed || (circle?.member(circle.self) && !circle.roster.newcomer);
    });
  }

  /** Lets time pass, and stops at the first failure. False if the time ran out. */
  until(isDone: () => unknown, withinMs: number) {
    return this.timeline.runUntil(() => this.failure !== undefined || Boolean(isDone()), withinMs);
  }

  machinesIn(role: Role) {
    return this.machines.filter((machine) => machine.role === role && !machine.isDestroyed);
  }

  run(runId: string) {
    return this.runs.find(({ id }) => id === runId)!;
  }

  /** Starts a circle whose first roster has all these members already. */
  found(executors: number, witnesses: number) {
    for (let i = 0; i < executors + witnesses; i++) this.#add(i < executors ? 'executor' : 'witness');
    const { keyPair } = this.machines[0]!;
    const members = this.machines.map((machine) => {
      const { name, role } = machine;
      return { key: machine.keyPair.publicKey, name, role, writer: writerOf(machine), invite: null };
    });
    const roster = {
      founder: keyPair.publicKey,
      version: 0,
      members: sorted(members, ({ key }) => key),
      base: members.find(({ writer }) => writer)?.writer ?? null,
      newcomer: null,
      recovery: null,
      adoption: null,
    };
    const signatures = [{ signer: keyPair.publicKey, signature: ROSTER.sign(roster, keyPair) }];
    this.firstRoster = { roster, signatures };
    for (const machine of this.machines) machine.start();
    return [...this.machines];
  }

  /** Starts a machine that has an invite from the founder, and must get itself admitted. */
  invite(role: Role) {
    const machine = this.#add(role);
    const founder = this.machines[0]!.keyPair;
    const ticket = keyPairFromSeed(this.chance.bytes(32));
    const offer = {
      circle: circleOf(founder.publicKey),
      role,
      expiresAtMs: Number.MAX_SAFE_INTEGER,
      inviter: founder.publicKey,
      ticket: ticket.publicKey,
    };
    const applicant = { key: machine.keyPair.publicKey, name: machine.name, writer: writerOf(machine) };
    const invitation = { offer, signature: OFFER.sign(offer, founder) };
    machine.enrolment = { invitation, applicant, signature: APPLICANT.sign(applicant, ticket) };
    machine.start();
    return machine;
  }

  boot(process: Process) {
    boot(process).catch((error) => process.isAlive && this.fail(`${process.machine.name}: ${error.stack}`));
  }

  saw(kind: string) {
    this.seen.add(kind);
    this.trace(`(${kind})`);
  }

  trace(line: string) {
    this.#print?.(`${(this.timeline.nowMs / 1000).toFixed(3).padStart(8)}  ${line}`);
  }

  /** Does not throw, since the code under test would catch it. */
  fail(reason: string) {
    this.trace(`FAILED: ${reason}`);
    this.failure ??= reason;
  }

  #add(role: Role) {
    const count = this.machines.filter((machine) => machine.role === role).length;
    const machine = new Machine(this, `${role}-${count}`, role);
    this.machines.push(machine);
    return machine;
  }
}
