import { sameBytes, toHex } from '../../core/protocol/bytes.ts';
import { type Checkpoint, checkpointIn } from '../../core/protocol/checkpoint/certificate.ts';
import { encode } from '../../core/protocol/codec.ts';
import type { Acknowledgment } from '../../core/protocol/coordination-events.ts';
import { type EpochId, sameEpoch, succession, type Succession, tenureOf } from '../../core/protocol/epoch.ts';
import { coreKeyOf, type SignedHead } from '../../core/protocol/head.ts';
import type { AckLevel } from '../../core/protocol/manifest.ts';
import type { Standing } from '../../core/protocol/reducer.ts';
import { ackThreshold, keysOf } from '../../core/protocol/roster.ts';
import type { Cut } from '../../core/protocol/tree.ts';
import { eventsIn } from '../../roles/witness/finals.ts';
import { type Lines, startsWith } from './core.ts';
import type { Machine } from './machine.ts';
import { has, type Run } from './run.ts';
import type { World } from './world.ts';

/** A history of one core of one epoch. */
interface Prefix {
  epoch: EpochId;
  core: string;
  lines: Lines;
}

const nameOf = ({ runId, epoch }: EpochId) => `epoch ${epoch} of ${runId}`;
const same = (a: Succession, b: Succession) => sameBytes(encode(succession, a), encode(succession, b));

/** Sees what every party signs, stores and is told, and holds it to the invariants of §8.5 as it happens. */
export class Oracle {
  readonly #world: World;
  /** Every history that a core's key has signed, by core and tree hash. */
  readonly #histories = new Map<string, Lines>();
  readonly #closures = new Map<string, Succession>();
  /** Who has proposed to succeed to each epoch. */
  readonly #claimants = new Map<string, Set<string>>();
  /** Each witness's longest acknowledgment, by core and witness set. */
  readonly #votes = new Map<string, Map<Machine, Lines>>();
  /** What enough witnesses have signed, whether or not anybody collected their signatures. */
  readonly #certified: Prefix[] = [];
  readonly #finalized: Prefix[] = [];
  readonly #hooks = new Map<Run, 'held' | 'disposed'>();

  constructor(world: World) {
    this.#world = world;
  }

  signed({ signer, treeHash }: SignedHead, lines: Lines) {
    this.#histories.set(toHex(coreKeyOf(signer)) + toHex(treeHash), lines);
  }

  linesAt(coreKey: Uint8Array, { length, treeHash }: Cut) {
    const lines = this.#histories.get(toHex(coreKey) + toHex(treeHash));
    if (lines?.length !== length) this.#world.fail('I2: a history was taken that its key never signed');
    return lines ?? [];
  }

  /** A witness has signed an acknowledgment. */
  voted(witness: Machine, { epoch, witnessSet, cut }: Acknowledgment, witnesses: number) {
    const [core, lines] = [toHex(cut.coreKey), this.linesAt(cut.coreKey, cut)];
    const votes = this.#votes.get(core + toHex(witnessSet)) ?? new Map<Machine, Lines>();
    this.#votes.set(core + toHex(witnessSet), votes);
    if (lines.length > (votes.get(witness)?.length ?? 0)) votes.set(witness, lines);

    const threshold = ackThreshold(witnesses, this.#world.run(epoch.runId).policy.faultyWitnesses);
    const signers = (prefix: Lines) => [...votes.values()].filter((vote) => startsWith(vote, prefix)).length;
    const prefix = { epoch, core, lines };
    while (prefix.lines.length > 0 && signers(prefix.lines) < threshold)
      prefix.lines = prefix.lines.slice(0, -1);
    if (prefix.lines.length === 0 || this.#covers(this.#certified, prefix)) return;
    for (const other of this.#certified) this.#assertCompatible(prefix, other);
    this.#certified.push(prefix);
    this.#assertKept(prefix);
  }

  /** Some party takes this checkpoint for final, and may prune below it. */
  checkpointed({ epoch, head }: Checkpoint) {
    this.#assertCanonical(epoch);
    const prefix = {
      epoch,
      core: toHex(epoch.coreKey),
      lines: head ? this.linesAt(epoch.coreKey, head) : [],
    };
    if (!head || this.#covers(this.#certified, prefix)) return;
    for (const other of this.#certified) this.#assertCompatible(prefix, other);
    this.#certified.push(prefix);
    this.#assertKept(prefix);
  }

  /** A block of the ledger has become final. */
  ordered(block: Uint8Array) {
    for (const event of eventsIn(block)) {
      if (event.type !== 'closure') continue;
      const { closes, executor } = event.succession;
      const claimants = this.#claimants.get(nameOf(closes)) ?? new Set();
      this.#claimants.set(nameOf(closes), claimants.add(toHex(executor)));
      if (claimants.size > 1) this.#world.saw('race for an epoch lost');
      if (event.floor) this.#world.saw('closure over a pruned certificate');
      if (event.examiners.length > 0) this.#world.saw('successor examined');
      if (event.basis.type === 'rivals') this.#world.saw('rival headers');
    }
  }

  /** A witness's reducer has reached this. */
  reduced({ signed, last, certified }: Standing) {
    const epoch = tenureOf(signed.header, last).id;
    if (last) this.closed(last);
    for (const cut of certified) {
      const prefix = { epoch, core: toHex(cut.coreKey), lines: this.linesAt(cut.coreKey, cut) };
      if (!this.#covers(this.#certified, prefix))
        this.#world.fail(`I3: a certificate of ${signed.header.runId} is final that too few signed`);
      if (!this.#covers(this.#finalized, prefix)) this.#finalized.push(prefix);
    }
  }

  /** Some party takes this succession for final. */
  closed(decided: Succession) {
    const world = this.#world;
    const { closes, heads, basis } = decided;
    const known = this.#closures.get(nameOf(closes));
    if (known && !same(known, decided)) world.fail(`I1: ${nameOf(closes)} has two successors`);
    if (known) return;
    this.#closures.set(nameOf(closes), decided);
    const cuts = heads.map((head) => this.linesAt(coreKeyOf(head.signer), head).length);
    world.trace(`${nameOf(closes)} is closed by ${basis} at ${cuts.join(' and ') || 0}`);
    world.saw(`closure by ${basis}`);
    this.#assertCanonical(closes);
    // A successor that cheats may close on a history that nobody holds, as long as none of it was certified.
    if (!world.seen.has('successors cheat')) this.#assertHeld(decided);
    for (const prefix of this.#certified) if (prefix.epoch.runId === closes.runId) this.#assertKept(prefix);
  }

  /** A writer has been told that these cores are durable at this level, and may fire an effect on that. */
  acknowledged(epoch: EpochId, level: AckLevel, cores: { signer: Uint8Array; lines: Lines }[]) {
    this.#assertCanonical(epoch);
    for (const { signer, lines } of cores.filter((core) => core.lines.length > 0)) {
      const prefix = { epoch, core: toHex(coreKeyOf(signer)), lines };
      const isDurable =
        level.type === 'local' ||
        (level.type === 'replicas'
          ? this.#world.machines.filter(
              (machine) =>
                mayHaveLost(machine) || hasPrunedPast(machine, epoch) || holds(machine, signer, lines),
            ).length >= level.count
          : this.#covers(level.type === 'survivable' ? this.#certified : this.#finalized, prefix));
      if (!isDurable) this.#world.fail(`I4: "${lines.at(-1)}" in ${nameOf(epoch)} is not yet ${level.type}`);
    }
  }

  /** A caller has been shown this much of a journal. */
  read(epoch: EpochId, head: SignedHead) {
    const lines = this.linesAt(coreKeyOf(head.signer), head);
    this.acknowledged(epoch, { type: 'survivable' }, [{ signer: head.signer, lines }]);
  }

  /** This history of the run is survivable, and so is what it says of the run's hook. */
  shown(run: Run, history: Lines) {
    if (has(history, 'dispose')) this.#hooks.set(run, 'disposed');
    if (!has(history, 'hook') || this.#hooks.has(run)) return;
    for (const [other, state] of this.#hooks) {
      if (other.token === run.token && state === 'held')
        this.#world.fail(`The hooks of ${other.id} and ${run.id} have both won one token`);
    }
    this.#hooks.set(run, 'held');
  }

  #covers(prefixes: Prefix[], { core, lines }: Prefix) {
    return prefixes.some((known) => known.core === core && startsWith(known.lines, lines));
  }

  #assertCanonical(id: EpochId) {
    if (id.epoch === 0) return;
    const before = this.#closures.get(nameOf({ ...id, epoch: id.epoch - 1 }));
    if (!before || !sameEpoch(id, { ...before.closes, epoch: id.epoch, coreKey: before.coreKey }))
      this.#world.fail(`I1: ${nameOf(id)} does not follow from a final closure`);
  }

  /** The witnesses may have changed since, so this asks only for the threshold of the fewest there can have been. */
  #assertHeld({ closes, heads }: Succession) {
    const { machines, firstRoster, removals } = this.#world;
    const witnesses = machines.filter(({ role }) => role === 'witness');
    const threshold = ackThreshold(Math.max(1, keysOf(firstRoster.roster, 'witness').length - removals), 0);
    for (const head of heads) {
      const lines = this.linesAt(coreKeyOf(head.signer), head);
      if (witnesses.filter((witness) => holds(witness, head.signer, lines)).length < threshold)
        this.#world.fail(`${nameOf(closes)} was closed on blocks that too few witnesses hold`);
    }
  }

  #assertCompatible(a: Prefix, b: Prefix) {
    const areRivals =
      a.epoch.runId === b.epoch.runId && !sameBytes(a.epoch.manifestHash, b.epoch.manifestHash);
    const haveForked = a.core === b.core && !startsWith(a.lines, b.lines) && !startsWith(b.lines, a.lines);
    if (areRivals || haveForked) this.#world.fail(`I3: two histories of ${nameOf(a.epoch)} are certified`);
  }

  /** Either order breaks I3: a closure that drops what was certified, or a certificate for a fenced writer. */
  #assertKept({ epoch, core, lines }: Prefix) {
    const closure = this.#closures.get(nameOf(epoch));
    if (!closure) return;
    const head = closure.heads.find(({ signer }) => toHex(coreKeyOf(signer)) === core);
    const kept = head && sameEpoch(closure.closes, epoch) ? this.linesAt(coreKeyOf(head.signer), head) : [];
    if (!startsWith(kept, lines))
      this.#world.fail(
        `I3: "${lines.at(-1)}" is certified in ${nameOf(epoch)}, and its closure leaves it out`,
      );
  }
}

/** Whether the last of these blocks would survive a crash of the machine. Its salt tells it from any other. */
function holds({ drive }: Machine, signer: Uint8Array, lines: Lines) {
  const [prefix, last] = [toHex(signer), lines.at(-1)];
  for (const [key, { value }] of drive.durable('copies/blocks'))
    if (key.startsWith(prefix) && Buffer.from(value.block.raw).toString() === last) return true;
  for (const [key, { value }] of drive.durable('copies/tips'))
    if (key === prefix && value.floor?.head.length >= lines.length) return true;
  return false;
}

/** A writer that was paused may count an answer that was given before its epoch was closed and cleared. */
function hasPrunedPast(machine: Machine, { runId, epoch }: EpochId) {
  const { isPruned, checkpoint } = machine.dossierOf(runId) ?? {};
  return isPruned && checkpointIn(checkpoint!).epoch.epoch > epoch;
}

/** A replica may lose its disk between its answer and the writer's counting that. */
const mayHaveLost = ({ drive, process }: Machine) => drive.wasRestored && !process?.isRunning;
