import type { Circle } from '../../core/coordination/circle.ts';
import type { Vouched } from '../../core/coordination/claims.ts';
import { isSameTenure } from '../../core/coordination/holder.ts';
import type { Claim } from '../../core/coordination/messages.ts';
import { notLeader, Standby } from '../../core/coordination/standby.ts';
import type { Heir } from '../../core/coordination/succession.ts';
import type { Archive } from '../../core/journal/archive.ts';
import type { Inheritance } from '../../core/journal/inheritance.ts';
import type { Table } from '../../core/journal/tables.ts';
import { toHex, toUtf8 } from '../../core/protocol/bytes.ts';
import { checkpointIn } from '../../core/protocol/checkpoint/certificate.ts';
import { fixed, list, text, uint } from '../../core/protocol/codec.ts';
import { type Dossier, journalHeadIn, openDossier, tenureIn } from '../../core/protocol/dossier.ts';
import type { CertifiedSuccession } from '../../core/protocol/epoch.ts';
import { digest } from '../../core/protocol/hash.ts';
import { coreKeyOf, type SignedHead } from '../../core/protocol/head.ts';
import { LIVENESS_PROFILES } from '../../core/protocol/liveness.ts';
import { headOf } from '../../core/protocol/seal-rule.ts';
import { keyPairFromSeed } from '../../core/protocol/signature.ts';
import { manifestOf } from '../core/protocol/samples.ts';
import { linesIn } from './checkpoints.ts';
import { type Lines, linesOf } from './core.ts';
import type { Process } from './machine.ts';
import { has, type Run } from './run.ts';
import type { World } from './world.ts';
import { PROBE, Writer } from './writer.ts';

const REOPEN_MS = 250;

/** A model executor around the real standby. It has journals and keys, and no workflow code. */
export class Executor implements Heir {
  readonly world: World;
  readonly process: Process;
  readonly circle: Circle;
  readonly archive: Archive;
  readonly standby: Standby;
  /** The blocks of the cores that it writes, by signer. */
  readonly cores: Table<Lines>;
  /** The last that was opened for each run, fenced or not. */
  readonly writers = new Map<string, Writer>();
  term = 0;
  /** False while it says that it cannot do its work, though it goes on writing. */
  isWell = true;
  /** The secret of each epoch that it has claimed, by core key. */
  readonly #seeds: Table<Uint8Array>;

  constructor(process: Process, circle: Circle, archive: Archive) {
    this.world = process.machine.world;
    this.process = process;
    this.circle = circle;
    this.archive = archive;
    this.cores = circle.disk.table('own/cores', list(text(64), 1024));
    this.#seeds = circle.disk.table('own/seeds', fixed(32));
    this.standby = new Standby({
      circle,
      archive,
      blobs: { hold: async () => undefined },
      heir: this,
      liveness: LIVENESS_PROFILES.lan,
      readiness: { watchesUnasked: true, hasFreeSlot: () => true },
      isReady: () => this.isWell,
      onOwnRun: async ({ signed }) => this.#wake(signed.header.runId),
      onRelease: async () => undefined,
      released: () => [],
    });
  }

  async start() {
    const terms = this.circle.disk.table('own/term', uint);
    terms.put('term', (this.term = ((await terms.get('term')) ?? 0) + 1));
    this.archive.on('change', (now) => {
      if (now.last && this.process.isAlive) this.world.oracle.closed(now.last.succession);
      if (now.sealed?.type === 'timeout' && now.sealed.challenge.only)
        this.world.saw('seal for an overdue timer');
      if (this.standby.leads(now)) this.#wake(now.signed.header.runId);
    });
    await this.standby.start();
    for (const runId of await this.archive.ids({ limit: 100 })) this.#wake(runId);
  }

  async canInherit() {
    return this.isWell;
  }

  probeKeys() {
    return PROBE;
  }

  async prepare({ dossier, past, heads }: Inheritance) {
    const history = await this.#read(
      dossier.signed.header.runId,
      past,
      headOf(heads, tenureIn(dossier).id.coreKey),
    );
    if (history.length === 0) throw notLeader(dossier.signed.header.runId);
    const coreKey = this.#newCore();
    await this.circle.disk.sync();
    return { coreKey, stateHash: digest('transcript', toUtf8(history.join())) };
  }

  /** Does nothing if the run is known here. It does not ask the witnesses, so another executor may have it too. */
  create({ id: runId, policy }: Run) {
    const { circle, term } = this;
    return this.archive.update(runId, (known, save) => {
      if (known) return;
      const fields = { runId, genesisKey: this.#newCore(), term, circle: circle.id, policy };
      const { header, signature } = manifestOf(fields, {}, circle.keyPair);
      save(openDossier({ signed: { header, signature }, last: null, keyring: null, amended: null }));
    });
  }

  /** Reads another executor's run, as a caller here may, and says whether it has finished. */
  async findsFinished(run: Run) {
    const { oracle, chance } = this.world;
    const known = await this.archive.get(run.id);
    const isWorthReading = known && (known.ending || chance.happens(0.2));
    const shown = isWorthReading && !this.standby.leads(known) && (await this.standby.certify(run.id));
    if (!shown) return false;
    const head = journalHeadIn(shown);
    const history = await this.#read(run.id, await this.standby.past(shown), head);
    if (!this.process.isAlive) return false;
    if (head) oracle.read(tenureIn(shown).id, head);
    oracle.shown(run, history);
    if (shown.ending && !has(history, 'finish'))
      this.world.fail(`${run.id} was shown as ended before its last entry`);
    return shown.ending !== null;
  }

  /** Asks whichever executor it can reach that believes it leads the claim's run. */
  async askAbout({ runId, epoch }: Claim): Promise<Vouched> {
    const { world, process } = this;
    if (await this.findsFinished(world.run(runId))) return 'gone';
    const leaders = world.executors
      .filter((other) => world.network.links(process.machine, other.process.machine))
      .flatMap(({ writers }) => writers.get(runId) ?? []);
    const answer = world.chance.pick(leaders.filter(({ fencedBy }) => !fencedBy))?.vouch(epoch);
    const vouched = await Promise.race([answer, process.sleep(1000)]);
    await process.sleep(world.chance.between(1, 50));
    return vouched ?? 'claiming';
  }

  async handOver(writer: Writer) {
    const dossier = await this.archive.get(writer.run.id);
    const successor = dossier && (await this.standby.findSuccessor(dossier));
    if (!successor || !isSameTenure(dossier, writer.credentials)) return;
    await writer.retire(notLeader(writer.run.id));
    await this.standby.handOver(dossier, successor);
  }

  /** Lets a task run on. As in the real process, only an error without a code is worth attention. */
  detach(what: string, task: Promise<unknown>) {
    task.catch((error) => this.circle.note(what, error));
  }

  #wake(runId: string) {
    const retry = (error: unknown) => {
      this.circle.note(`Opening ${runId}`, error);
      this.process.after(REOPEN_MS, () => this.#wake(runId));
    };
    this.#open(runId).catch(retry);
  }

  async #open(runId: string) {
    const mayOpen = (dossier: Dossier | undefined): dossier is Dossier => {
      const current = this.writers.get(runId);
      const isOpen = dossier && current && isSameTenure(dossier, current.credentials);
      return dossier !== undefined && this.standby.leads(dossier) && !dossier.sealed && !isOpen;
    };
    const dossier = await this.archive.get(runId);
    if (!mayOpen(dossier)) return;
    const seed = await this.#seeds.get(toHex(tenureIn(dossier).id.coreKey));
    if (!seed) return this.standby.succeedItself(dossier);
    const past = await this.#read(runId, await this.standby.past(dossier));
    // Under the archive's lock, so that no seal can come between the look and the watch for one.
    await this.archive.update(runId, (now) => {
      if (!mayOpen(now) || !isSameTenure(now, dossier)) return;
      this.world.trace(`${this.process.machine.name} opens epoch ${tenureIn(now).id.epoch} of ${runId}`);
      const writer = new Writer(this, this.world.run(runId), now, seed, past);
      this.writers.set(runId, writer);
      this.detach(`Writing ${runId}`, writer.play());
    });
  }

  async #read(runId: string, past: CertifiedSuccession[], current?: SignedHead) {
    const closed = past.map(({ succession }) => headOf(succession.heads, succession.closes.coreKey));
    return this.archive.whileKept(runId, async (base) => {
      const floor = base && checkpointIn(base);
      // A writer reads its own epoch from its own core.
      const history = base ? linesIn(base) : [];
      if (floor && !current && floor.epoch.epoch === past.length)
        return history.slice(0, history.length - (floor.head?.length ?? 0));
      if (floor && floor.epoch.epoch > past.length) throw notLeader(runId);
      for (const [epoch, head] of [...closed, current].entries()) {
        if (!head || epoch < (floor?.epoch.epoch ?? 0)) continue;
        const start = epoch === floor?.epoch.epoch ? (floor.head?.length ?? 0) : 0;
        history.push(...(await linesOf(this.archive.copies.blocks(head, start))));
      }
      return history;
    });
  }

  #newCore() {
    const seed = this.world.chance.bytes(32);
    const coreKey = coreKeyOf(keyPairFromSeed(seed).publicKey);
    this.#seeds.put(toHex(coreKey), seed);
    return coreKey;
  }
}
