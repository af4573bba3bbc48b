import { type Claimant, claimToken, releaseToken, type Vouched } from '../../core/coordination/claims.ts';
import type { Lead } from '../../core/coordination/lead.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { sameBytes, toHex } from '../../core/protocol/bytes.ts';
import { checkpointIn } from '../../core/protocol/checkpoint/certificate.ts';
import { type Credentials, KEYRING, tenureIn } from '../../core/protocol/dossier.ts';
import type { EpochId } from '../../core/protocol/epoch.ts';
import { digest } from '../../core/protocol/hash.ts';
import type { AckLevel } from '../../core/protocol/manifest.ts';
import type { Page } from '../../core/protocol/page.ts';
import { type KeyPair, keyPairFromSeed } from '../../core/protocol/signature.ts';
import type { Timer } from '../../core/protocol/timer.ts';
import { makeCheckpoint } from './checkpoints.ts';
import { type Lines, pageOf } from './core.ts';
import type { Executor } from './executor.ts';
import { blockOf, has, type Run } from './run.ts';

const SURVIVABLE: AckLevel = { type: 'survivable' };
/** Stands for what every executor derives from a run's keys. */
export const PROBE = keyPairFromSeed(new Uint8Array(32));

export interface OwnCore {
  keyPair: KeyPair;
  lines: Lines;
  /** The lines that are on disk, and that the lead has been told of. */
  stored: Lines;
}

/** One epoch of one run, at the executor that leads it. It follows the run's script until it ends or is fenced. */
export class Writer {
  readonly run: Run;
  readonly epoch: EpochId;
  readonly credentials: Credentials;
  readonly journal: OwnCore;
  readonly stream: OwnCore;
  fencedBy: Error | undefined;
  readonly #executor: Executor;
  readonly #lead: Lead;
  /** The journals of the closed epochs. */
  readonly #past: Lines;
  readonly #opened: Promise<void>;
  #settled: Promise<void> | undefined;
  #isClaiming = false;

  constructor(executor: Executor, run: Run, { signed, last }: Credentials, seed: Uint8Array, past: Lines) {
    const { keyPair } = executor.circle;
    this.#executor = executor;
    this.#past = past;
    this.run = run;
    this.epoch = tenureIn({ signed, last }).id;
    const keys = { epoch: this.epoch, erased: false, probe: PROBE.publicKey, wraps: [] };
    const keyring = { keys, signer: keyPair.publicKey, signature: KEYRING.sign(keys, keyPair) };
    this.credentials = { signed, last, keyring, amended: null };
    this.journal = { keyPair: keyPairFromSeed(seed), lines: [], stored: [] };
    this.stream = { keyPair: keyPairFromSeed(digest('core seed', seed)), lines: [], stored: [] };
    this.#lead = executor.standby.lead(this.credentials, (reason) => (this.fencedBy = reason));
    this.#opened = this.#open();
  }

  get #history() {
    return [...this.#past, ...this.journal.lines];
  }

  async play() {
    const { run } = this;
    await this.#opened;
    run.isCreated = true;
    for (const entry of run.script) if (!has(this.#history, entry)) await this.#perform(entry);
    this.#lead.ended(this.journal.lines.length);
    await this.#reach(run.policy.ack);
    await this.#reach(SURVIVABLE);
    if (this.#executor.process.isAlive) run.isFinished = true;
  }

  /** What has become of a claim that this run's hook made in `epoch`. */
  async vouch(epoch: number): Promise<Vouched> {
    await this.#opened;
    await this.#settle();
    if (epoch > this.epoch.epoch || this.#isClaiming) return 'claiming';
    const history = [...this.#past, ...this.journal.stored];
    await this.#reach(SURVIVABLE);
    return has(history, 'hook') && !has(history, 'dispose') ? 'holds' : 'gone';
  }

  /** Tells the witnesses of a timer, which it never serves. */
  async owe(timer: Timer) {
    await this.#opened;
    this.#lead.owes(this.journal.stored.length, timer);
    await this.#reach(SURVIVABLE);
  }

  /** Stops writing, as before a handoff. */
  async retire(reason: Error) {
    await this.#opened;
    await this.#reach(SURVIVABLE);
    this.#lead.close((this.fencedBy ??= reason) as never);
  }

  /** Signs nothing new before the witnesses have answered, since this disk may be behind them. */
  async #open() {
    for (const core of [this.stream, this.journal]) {
      core.lines = (await this.#executor.cores.get(toHex(core.keyPair.publicKey))) ?? [];
      if (core.lines.length > 0) this.#offer(core, core.lines, core.lines.length);
    }
    if (this.#history.length === 0) await this.#append(this.journal, 'start');
    await this.#reach(SURVIVABLE);
  }

  async #perform(entry: string) {
    const { process, circle, world } = this.#executor;
    const { chance } = world;
    if (entry === 'hook') return this.#createHook();
    if (entry.startsWith('end')) {
      // The step's body runs here, whether this epoch began it or found it begun.
      await this.#reach(this.run.policy.ack);
      world.saw(`effect at ${this.run.policy.ack.type}`);
      await process.sleep(chance.between(0, 900));
      if (chance.happens(0.4)) await this.#append(this.stream, 'chunk');
    }
    await this.#append(this.journal, entry);
    if (this.run.hasCheckpoints && chance.happens(0.4))
      this.#executor.detach('A checkpoint', this.#checkpoint());
    if (entry !== 'dispose') return;
    await this.#reach(SURVIVABLE);
    await releaseToken(circle, this.#tokenHash, { runId: this.run.id, hookId: 'hook' });
  }

  /** One in five is proposed before it is durable, which the witnesses must catch. */
  async #checkpoint() {
    const { keyPair, stored } = this.journal;
    if (this.#executor.world.chance.happens(0.8))
      await this.#reach(this.run.policy.faultyWitnesses > 0 ? this.run.policy.ack : SURVIVABLE);
    await makeCheckpoint(this.#executor, this.credentials, keyPair, stored, [...this.#past, ...stored]);
  }

  get #tokenHash() {
    return new Uint8Array(32).fill(this.run.token);
  }

  async #createHook() {
    const { circle, process, world } = this.#executor;
    const hook = { runId: this.run.id, hookId: 'hook', epoch: this.epoch.epoch };
    const claimant: Claimant = {
      vouch: (claim) => this.#executor.askAbout(claim),
      assertWanted: () => this.#assertLeading(),
    };
    await this.#settle();
    for (this.#isClaiming = true; await claimToken(circle, this.#tokenHash, hook, claimant);) {
      world.saw('token claim lost');
      await process.sleep(400);
    }
    await this.#append(this.journal, 'hook');
    this.#isClaiming = false;
    await this.#reach(SURVIVABLE);
  }

  /**
   * A restored disk may have lost a hook's creation that one witness still has, and that a closure would bring
   * back. Only a certified block in its place rules that out, so one is written before any claim is given up.
   */
  #settle() {
    return (this.#settled ??= this.#append(this.journal, 'mark').then(() => this.#reach(SURVIVABLE)));
  }

  async #append(core: OwnCore, entry: string) {
    const { cores, circle, world } = this.#executor;
    this.#assertLeading();
    const lines = (core.lines = [...core.lines, blockOf(entry, world.chance.between(0, 1e6))]);
    cores.put(toHex(core.keyPair.publicKey), lines);
    await circle.disk.sync();
    if (lines.length > core.stored.length) this.#offer(core, lines, core.stored.length);
  }

  #offer(core: OwnCore, lines: Lines, from: number) {
    const { chance, oracle } = this.#executor.world;
    const pageBlocks = chance.pick([2, Infinity]);
    const pages: Page[] = [];
    const page = async (start: number) => {
      const base = await this.#executor.archive.baseOf(this.run.id);
      const floor = base && checkpointIn(base).head;
      if (floor && sameBytes(floor.signer, core.keyPair.publicKey) && start < floor.length)
        throw new FreeholdError('BLOCK_UNAVAILABLE', 'Its writer has pruned that.');
      const upTo = lines.slice(0, start + pageBlocks);
      oracle.signed((pages[start] ??= pageOf(core.keyPair, upTo, start)).head, upTo);
      return pages[start];
    };
    core.stored = lines;
    this.#lead.stored({ signer: core.keyPair.publicKey, length: lines.length, page }, from);
  }

  async #reach(level: AckLevel) {
    const { process, circle, world } = this.#executor;
    const wasFenced = this.fencedBy !== undefined;
    const isAlone = circle.witnesses.length === 0;
    const cores = [this.journal, this.stream].map(({ keyPair, stored }) => ({
      signer: keyPair.publicKey,
      lines: stored,
    }));
    const history = [...this.#past, ...this.journal.stored];
    await this.#lead.reach(level);
    if (!process.isAlive) await process.sleep(Infinity);
    if (wasFenced) world.fail(`I4: ${this.run.id} was acknowledged to a writer that had been fenced`);
    if (isAlone) return;
    world.oracle.acknowledged(this.epoch, level, cores);
    if (level.type === 'survivable') world.oracle.shown(this.run, history);
  }

  #assertLeading() {
    if (this.fencedBy) throw this.fencedBy;
  }
}
