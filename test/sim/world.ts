import { askAnyWitness } from '../../core/coordination/finality.ts';
import { drawRotation } from '../../core/keys/rotation.ts';
import { sameBytes } from '../../core/protocol/bytes.ts';
import { sorted } from '../../core/protocol/codec.ts';
import { APPLICANT, OFFER } from '../../core/protocol/enrolment.ts';
import { MOTION } from '../../core/protocol/motion.ts';
import {
  type CertifiedRoster,
  circleOf,
  foundingRoster,
  type Role,
  ROSTER,
} from '../../core/protocol/roster.ts';
import { keyPairFromSeed } from '../../core/protocol/signature.ts';
import { endorse, memberOf } from '../core/protocol/circle.ts';
import { boot } from './boot.ts';
import { Chance } from './chance.ts';
import { Autobase } from './ledger.ts';
import { Machine, type Process } from './machine.ts';
import { Network } from './network.ts';
import { Oracle } from './oracle.ts';
import type { Run } from './run.ts';
import { Timeline } from './timeline.ts';

const MOVE_AGAIN_MS = 700;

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
  /** How many members have been asked to leave. */
  removals = 0;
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

  /** Whether everyone who was invited is in and votes, and no witness is half gone. */
  get hasSettled() {
    return this.machines.every(({ enrolment, isDestroyed, isLeaving, process }) => {
      const circle = process?.circle;
      if (isDestroyed || isLeaving) return true;
      return circle?.member(circle.self) ? !circle.roster.newcomer && !circle.roster.leaver : !enrolment;
    });
  }

  /** Lets time pass, and stops at the first failure. False if the time ran out. */
  until(isDone: () => unknown, withinMs: number) {
    return this.timeline.runUntil(() => this.failure !== undefined || Boolean(isDone()), withinMs);
  }

  machinesIn(role: Role) {
    return this.machines.filter(
      (machine) => machine.role === role && !machine.isDestroyed && !machine.isLeaving,
    );
  }

  run(runId: string) {
    return this.runs.find(({ id }) => id === runId)!;
  }

  /** Starts a circle whose first roster has all these members already. */
  found(executors: number, witnesses: number) {
    for (let i = 0; i < executors + witnesses; i++) this.#add(i < executors ? 'executor' : 'witness');
    const { keyPair } = this.machines[0]!;
    const members = this.machines.map(({ keyPair: { publicKey }, name, role }) =>
      memberOf(publicKey, name, role),
    );
    const roster = {
      ...foundingRoster(members[0]!, null),
      members: sorted(members, ({ key }) => key),
      base: members.find(({ writer }) => writer)?.writer ?? null,
    };
    const signatures = [{ signer: keyPair.publicKey, signature: ROSTER.sign(roster, keyPair) }];
    this.firstRoster = { roster, signatures };
    for (const machine of this.machines) machine.start();
    return [...this.machines];
  }

  /** Starts a machine that has an invite from the founder, and must get itself admitted. */
  invite(role: Role, replaces?: Machine) {
    if (replaces) this.#letGo(replaces);
    const machine = this.#add(role);
    const founder = this.machines[0]!.keyPair;
    const ticket = keyPairFromSeed(this.chance.bytes(32));
    const offer = {
      circle: circleOf(founder.publicKey),
      role,
      expiresAtMs: Number.MAX_SAFE_INTEGER,
      inviter: founder.publicKey,
      ticket: ticket.publicKey,
      party: 'main',
      foundsParty: false,
      isStructureOnly: false,
      generation: this.executors[0]?.circle.roster.generation ?? 0,
      replaces: replaces?.keyPair.publicKey ?? null,
    };
    const applicant = { key: machine.keyPair.publicKey, name: machine.name, writer: writerOf(machine) };
    const invitation = { offer, signature: OFFER.sign(offer, founder) };
    machine.enrolment = { invitation, applicant, signature: APPLICANT.sign(applicant, ticket) };
    machine.start();
    return machine;
  }

  /** Has executors that stay move for a member's removal, until one has seen it carried. */
  remove(member: Machine) {
    const key = member.keyPair.publicKey;
    const move = () => {
      const by = this.chance.pick(
        this.executors.filter(({ process }) => process.isRunning && !process.machine.isLeaving),
      );
      const roster = by?.circle.roster;
      if (
        roster &&
        [roster.leaver, ...roster.former.map((each) => each.key)].some((each) => each && sameBytes(each, key))
      )
        return;
      this.timeline.after(MOVE_AGAIN_MS, move);
      if (!by || !roster) return;
      const rotation = member.role === 'witness' ? null : drawRotation(roster, key);
      const motion = { circle: by.circle.id, version: roster.version, removes: key, rotation, admits: null };
      const signatures = endorse(MOTION, motion, [by.circle.keyPair]);
      by.detach('A motion', askAnyWitness(by.circle, 'move', { motion, signatures }));
    };
    this.#letGo(member);
    move();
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

  #letGo(member: Machine) {
    member.isLeaving = true;
    this.removals++;
  }

  #add(role: Role) {
    const count = this.machines.filter((machine) => machine.role === role).length;
    const machine = new Machine(this, `${role}-${count}`, role);
    this.machines.push(machine);
    return machine;
  }
}
