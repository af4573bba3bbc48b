import { Counter } from 'prom-client';
import type { Circle } from '../../../core/coordination/circle.ts';
import { blocksIn } from '../../../core/coordination/holder.ts';
import type * as succession from '../../../core/coordination/succession.ts';
import type { Archive } from '../../../core/journal/archive.ts';
import type { Finding, Halt } from '../../../core/journal/findings.ts';
import type { Examined, Inheritance } from '../../../core/journal/inheritance.ts';
import type { Journals } from '../../../core/journal/journals.ts';
import { Mirroring } from '../../../core/journal/mirroring.ts';
import { replay } from '../../../core/journal/replay-source.ts';
import type { Keyholder } from '../../../core/keys/keyholder.ts';
import { probeKeysOf } from '../../../core/keys/run-keys.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import type { Node } from '../../../core/node/node.ts';
import { sameBytes } from '../../../core/protocol/bytes.ts';
import { type Dossier, tenureIn } from '../../../core/protocol/dossier.ts';
import type { Entry } from '../../../core/protocol/entry.ts';
import type { ManifestBody, Vm } from '../../../core/protocol/manifest.ts';
import type { KeyPair } from '../../../core/protocol/signature.ts';
import { codeOfRun, type RehearsedRun } from '../gate/rehearsal.ts';
import type { Rehearsals } from '../gate/rehearsals.ts';
import { lastCommitment } from '../gate/verdict.ts';
import type { Publishers } from '../publishers.ts';
import type { Hosts } from '../queue/hosts.ts';
import { laneOf } from '../queue/lanes.ts';
import type { Term } from './term.ts';

const MAX_MIRRORINGS_REMEMBERED = 65_536;

type Standing = ReturnType<typeof Mirroring.of>;

export interface HeirParts {
  node: Node;
  circle: Circle;
  archive: Archive;
  /** Made after this part, since journals need the circle's standby. */
  journals: () => Journals;
  hosts: Hosts;
  rehearsals: Rehearsals;
  term: Term;
  party: { name: string };
  publishers: Publishers;
  keyholder: Keyholder;
  vm: Vm;
}

export const halted = (runId: string, { position, reason }: Halt): FreeholdError =>
  new FreeholdError('RUN_HALTED', `${runId} is halted at entry ${position}. ${reason}`, {
    details: { position },
  });

/** The gates of §7.1, which a successor passes before it claims a run. */
export class Heir implements succession.Heir {
  readonly #parts: HeirParts;
  /** The sealed epochs that have failed a gate here, by run. */
  readonly #failures = new Map<string, { sinceMs: number; unreadable?: Halt }>();
  readonly #mirrorings = new Map<string, Standing>();
  readonly #halts: Counter;

  constructor(parts: HeirParts) {
    this.#parts = parts;
    this.#halts = new Counter({
      name: 'freehold_halts_total',
      help: 'Runs that failed a gate at their takeover.',
      registers: [parts.node.metrics],
    });
    parts.archive.on('change', (now) => now.sealed || this.#failures.delete(now.signed.header.runId));
  }

  get term(): number {
    return this.#parts.term.value;
  }

  /** A history that does not fold has no transcript to go on from, so nobody can claim it. */
  assertReadable({ signed: { header } }: Dossier): void {
    const unreadable = this.#failures.get(header.runId)?.unreadable;
    if (unreadable) throw halted(header.runId, unreadable);
  }

  async canInherit(dossier: Dossier): Promise<boolean> {
    const { node, journals } = this.#parts;
    if (node.closing.aborted || this.#failures.get(dossier.signed.header.runId)?.unreadable) return false;
    const body = (await journals().inheritances.manifestOf(dossier))?.body;
    if (!body || dossier.ending) return body !== undefined;
    if (await this.#canRun(dossier, body)) return true;
    if (dossier.signed.header.party !== this.#parts.party.name) return false;
    const { isOn, code } = await this.#mirroringOf(dossier);
    return isOn || (code !== undefined && this.#canRun(dossier, { ...body, code }));
  }

  async #canRun(dossier: Dossier, body: ManifestBody): Promise<boolean> {
    return this.#mayRun(dossier, body) && this.#parts.hosts.prepare(body.code);
  }

  /** It takes the whole journal to know, and a run that nobody can take is asked about again and again. */
  async #mirroringOf(dossier: Dossier): Promise<Standing> {
    const { runId, epoch } = tenureIn(dossier).id;
    const key = `${runId} ${epoch} ${blocksIn(dossier)}`;
    const known = this.#mirrorings.get(key);
    if (known) return known;
    const entries: Entry[] = [];
    await replay((await this.#parts.journals().reach(dossier)).chain, (entry) => entries.push(entry));
    const found = Mirroring.of(entries);
    if (this.#mirrorings.size === MAX_MIRRORINGS_REMEMBERED) this.#mirrorings.clear();
    this.#mirrorings.set(key, found);
    return found;
  }

  probeKeys(dossier: Dossier): KeyPair {
    return probeKeysOf(this.#parts.keyholder.unwrap(dossier.keyring));
  }

  /** A run of its own party has steps that its leader runs itself. Of another party's it needs only the orchestrator. */
  #mayRun({ signed: { header } }: Dossier, { code }: ManifestBody): boolean {
    const { party, publishers } = this.#parts;
    if (header.party !== party.name) return code.type === 'bundle';
    return code.type === 'app' || publishers.trusts(code);
  }

  async prepare(
    inheritance: Inheritance,
    { isAdoption = false } = {},
  ): Promise<{ coreKey: Uint8Array; stateHash: Uint8Array }> {
    const { inheritances } = this.#parts.journals();
    const { dossier } = inheritance;
    this.assertReadable(dossier);
    const examined = await inheritances.examine(inheritance).catch((thrown: unknown) => {
      const { code, message, details } = FreeholdError.from(thrown);
      if (code !== 'JOURNAL_CORRUPT') throw thrown;
      const unreadable = { position: Number(details?.position), reason: message };
      this.#failures.set(dossier.signed.header.runId, { sinceMs: 0, unreadable });
      throw this.#report(dossier, unreadable);
    });
    const finding = await this.#rehearse(dossier, examined, isAdoption);
    if (finding.halt) {
      this.#yieldToOthers(dossier, finding.halt);
      this.#report(dossier, finding.halt);
    }
    return { coreKey: await inheritances.prepare(inheritance, finding), stateHash: examined.stateHash };
  }

  /** This executor's own, the pinned one, and the last one used. A run that is pinned to the sandbox never leaves it. */
  #enginesFor({ code, vm: pinned }: ManifestBody, last = pinned): Vm[] {
    if (code.type === 'app') return [pinned];
    if (this.#parts.publishers.isForeign(code)) return ['quickjs'];
    return pinned === 'node' ? [...new Set([this.#parts.vm, pinned, last])] : [pinned];
  }

  async #rehearse(dossier: Dossier, examined: Examined, isAdoption: boolean): Promise<Finding> {
    const { circle, journals, hosts } = this.#parts;
    const { header, body } = examined.manifest;
    const hasEnded = examined.entries.some(({ op }) => op.type === 'run.end');
    if (hasEnded || Mirroring.of(examined.entries).isOn) return { vm: body.vm, halt: null };
    // An executor must close its own epoch even while its app is away, and then keeps what it had found before.
    // No app is there for an adoption either.
    const mustGoOn = isAdoption || sameBytes(tenureIn(dossier).executor, circle.keyPair.publicKey);
    if (!hosts.serves(laneOf(codeOfRun(examined))) && mustGoOn)
      return { vm: body.vm, halt: (await journals().haltOf(header.runId)) ?? null };

    return this.findEngine(examined);
  }

  /** The first engine that makes the calls which the run's last writer made, or why the last of them does not. */
  async findEngine(examined: RehearsedRun): Promise<Finding> {
    const { rehearsals } = this.#parts;
    const body = { ...examined.manifest.body, code: codeOfRun(examined) };
    let halt: Halt | null = null;
    const last = examined.entries[lastCommitment(examined.entries)]?.op;
    for (const vm of this.#enginesFor(body, last?.type === 'transcript.commit' ? last.vm : undefined)) {
      const divergence = await rehearsals.check(examined, vm);
      if (!divergence) return { vm, halt: null };
      halt = divergence;
    }
    return { vm: body.vm, halt };
  }

  /** Another executor may replay the run rightly, so each has its turn before this one claims it to halt it. */
  #yieldToOthers({ signed: { header } }: Dossier, halt: Halt): void {
    const { circle } = this.#parts;
    const nowMs = circle.clock.monotonicMs();
    const { sinceMs } = this.#failures.get(header.runId) ?? { sinceMs: nowMs };
    this.#failures.set(header.runId, { sinceMs });
    const others = circle.membersIn('executor').filter((peer) => circle.isConnected(peer)).length - 1;
    if (others > 0 && nowMs - sinceMs < (others + 2) * header.policy.liveness.windowMs)
      throw halted(header.runId, halt);
  }

  #report({ signed: { header } }: Dossier, halt: Halt): FreeholdError {
    const error = halted(header.runId, halt);
    this.#halts.inc();
    this.#parts.node.log.error({ runId: header.runId, code: error.code }, error.message);
    return error;
  }
}
