// The six duties of §7.2. Once a run is pruned, its history is as trustworthy as this, so nothing here is taken on the
// proposer's word: every byte is derived again from this executor's own copy.
import type { Circle } from '../../../core/coordination/circle.ts';
import type { Standby } from '../../../core/coordination/standby.ts';
import type { Archive } from '../../../core/journal/archive.ts';
import type { Chain } from '../../../core/journal/chain.ts';
import { deriveCheckpoint, type Derived, openParts } from '../../../core/journal/checkpoint-parts.ts';
import type { Journals } from '../../../core/journal/journals.ts';
import { Mirroring } from '../../../core/journal/mirroring.ts';
import { CapsuleSource, sourceOf } from '../../../core/journal/replay-source.ts';
import { codeOf, FreeholdError, messageOf } from '../../../core/node/errors.ts';
import { Turns } from '../../../core/node/turns.ts';
import { sameBytes } from '../../../core/protocol/bytes.ts';
import type { Charter } from '../../../core/protocol/charter.ts';
import {
  type Checkpoint,
  checkpointIn,
  configOf,
  COSIGNATURE,
  MAX_CHECKPOINT_SKEW_MS,
  proposal,
  type Proposal,
} from '../../../core/protocol/checkpoint/certificate.ts';
import { encode } from '../../../core/protocol/codec.ts';
import { type Dossier, tenureIn } from '../../../core/protocol/dossier.ts';
import type { Entry, Op } from '../../../core/protocol/entry.ts';
import { type EpochId, sameEpoch } from '../../../core/protocol/epoch.ts';
import { type SignedHead, verifyHead } from '../../../core/protocol/head.ts';
import { EMPTY_CUT, sameCut, type Subtree, TreeHasher } from '../../../core/protocol/tree.ts';
import type { Heir } from '../circle/heir.ts';
import { codeOfRun, type RehearsedRun } from '../gate/rehearsal.ts';

/** Each reads a whole run into memory. */
const RUNS_AT_ONCE = 4;
const TURNS = { maxWaiting: 4096, maxWaitMs: 120_000 };

export interface CosignerParts {
  circle: Circle;
  archive: Archive;
  standby: Standby;
  journals: Journals;
  heir: Heir;
}

export interface Examination extends Derived {
  charter: Charter;
  /** Why this executor's engines do not replay it, if they do not. */
  doubt: FreeholdError | undefined;
  /** Whether it has ended in a way that may leave nothing to replay. */
  mayGoUnreplayed: boolean;
  /** Until when its hooks keep their tokens. */
  tokensHeldUntilMs: number;
}

export const refused = (runId: string, why: string): FreeholdError =>
  new FreeholdError('CHECKPOINT_REFUSED', `${runId} gets no checkpoint. ${why}`);

export class Cosigner {
  readonly #parts: CosignerParts;
  readonly #turns = new Turns(RUNS_AT_ONCE, {
    ...TURNS,
    refusal: (why) => new FreeholdError('EXECUTOR_BUSY', `A checkpoint was not examined: ${why}.`),
  });

  constructor(parts: CosignerParts) {
    this.#parts = parts;
  }

  /** The first five duties, for the run as far as `head` of its current epoch. */
  examine(dossier: Dossier, head: SignedHead | null): Promise<Examination> {
    return this.#turns.run(() => this.#examine(dossier, head));
  }

  /** What a cosigner puts its name to, given the time. Throws if it could not. */
  proposalFor(found: Examination, atMs: number, isReplayed = found.doubt === undefined): Proposal {
    const { checkpoint, charter, doubt } = found;
    if (isReplayed ? doubt : !found.mayGoUnreplayed)
      throw doubt ?? refused(charter.runId, 'It is proposed without the replay that it needs.');
    const retentionMs = checkpoint.isEnd ? charter.policy.retentionMs : null;
    const expiresAtMs = retentionMs === null ? null : Math.max(atMs + retentionMs, found.tokensHeldUntilMs);
    return {
      checkpoint,
      config: configOf(charter, this.#parts.circle.roster),
      atMs,
      expiresAtMs,
      isReplayed,
    };
  }

  /** The sixth duty, for another executor's proposal. */
  async cosign(shown: Proposal): Promise<Uint8Array> {
    const { circle, standby } = this.#parts;
    const { epoch, head } = shown.checkpoint;
    const dossier = await standby.refresh(epoch.runId);
    if (!dossier || !sameEpoch(tenureIn(dossier).id, epoch))
      throw refused(epoch.runId, 'Its epoch is another.');
    if (Math.abs(shown.atMs - circle.clock.wallMs()) > MAX_CHECKPOINT_SKEW_MS)
      throw refused(epoch.runId, "The proposal's time is far from this cosigner's clock.");
    if (head) verifyHead(epoch.coreKey, head);
    const own = this.proposalFor(await this.examine(dossier, head), shown.atMs, shown.isReplayed);
    const difference = differenceBetween(shown, own);
    if (difference)
      throw refused(epoch.runId, `This cosigner derives another ${difference} than was proposed.`);
    return COSIGNATURE.sign(own, circle.keyPair);
  }

  async #examine(dossier: Dossier, head: SignedHead | null): Promise<Examination> {
    const { id: epoch } = tenureIn(dossier);
    const { chain: whole, keys, sealer } = await this.#parts.journals.reach(dossier);
    const chain = whole.upTo(head?.length ?? 0);

    const { derived, assents, entries } = await chain.whileKept(async (base) => {
      // 1. The blocks are the ones that were signed.
      const roots = await rootsOf(chain, epoch, head, base && checkpointIn(base));
      // 2 and 3. Its own fold, and its own capsule.
      const read: Entry[] = [];
      const replayed = await (await sourceOf(chain, base)).read((entry) => read.push(entry));
      if (!replayed.assents) throw refused(epoch.runId, 'Its journal is empty.');
      const made = deriveCheckpoint(read, replayed.audit.transcript, { epoch, head, roots }, keys);
      // 4. What a successor would read, from the sealed bytes alone.
      const kept: Entry[] = [];
      await new CapsuleSource(openParts(made.checkpoint, made.bytes, keys), chain).read((entry) =>
        kept.push(entry),
      );
      return { derived: made, assents: replayed.assents, entries: kept };
    });

    const { manifest, charter } = assents;
    const end = entries.findLast(({ op }) => op.type === 'run.end')?.op as Op<'run.end'> | undefined;
    const hasNoReplay =
      sealer.isErased ||
      Mirroring.of(entries).isOn ||
      codeOfRun({ manifest, entries }).type === 'app' ||
      end?.outcome.type !== 'completed';
    return {
      ...derived,
      charter,
      // 5. The engine comes to the calls that the last commitment declares.
      doubt: await this.#doubtAbout({ manifest, sealer, entries }),
      mayGoUnreplayed: end !== undefined && hasNoReplay,
      tokensHeldUntilMs: entries.reduce(
        (latest, { op }) => Math.max(latest, op.type === 'hook.await' ? (op.retainUntilMs ?? 0) : 0),
        0,
      ),
    };
  }

  async #doubtAbout(run: RehearsedRun): Promise<FreeholdError | undefined> {
    const { runId } = run.manifest.header;
    if (run.sealer.isErased) return refused(runId, 'Its payloads have been destroyed.');
    if (Mirroring.of(run.entries).isOn) return refused(runId, 'Another World has it, and its code.');
    try {
      const { halt } = await this.#parts.heir.findEngine(run);
      return halt
        ? refused(runId, `Its replay departs from entry ${halt.position}. ${halt.reason}`)
        : undefined;
    } catch (error) {
      if (this.#parts.circle.isClosed || codeOf(error) === 'SHUTTING_DOWN') throw error;
      return refused(runId, `It cannot be replayed here. ${messageOf(error)}`);
    }
  }
}

async function rootsOf(
  chain: Chain,
  core: EpochId,
  head: SignedHead | null,
  base: Checkpoint | null,
): Promise<Subtree[]> {
  const floor = base && sameEpoch(base.epoch, core) ? base : undefined;
  const tree = TreeHasher.from(floor?.head?.length ?? 0, floor?.roots ?? []);
  for await (const { raw } of chain.blocks(core, tree.length)) tree.add(raw);
  if (sameCut(head ?? EMPTY_CUT, { length: tree.length, treeHash: tree.hash() })) return tree.roots;
  throw refused(core.runId, 'The journal that is held here does not lead to the proposed head.');
}

function differenceBetween(shown: Proposal, own: Proposal): string | undefined {
  if (sameBytes(encode(proposal, shown), encode(proposal, own))) return undefined;
  const [a, b] = [shown.checkpoint, own.checkpoint];
  if (!sameBytes(a.intentsHash, b.intentsHash)) return 'next intent';
  if (!sameBytes(a.stateHash, b.stateHash)) return 'transcript';
  const part = (['snapshot', 'capsule', 'inventory'] as const).find(
    (name) => !sameBytes(a[name].infohash, b[name].infohash),
  );
  return part ?? (sameBytes(shown.config, own.config) ? 'checkpoint' : 'configuration');
}
