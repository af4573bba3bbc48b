import { Counter } from 'prom-client';
import {
  announceCheckpoint,
  type Certified,
  certifyCheckpoints,
} from '../../../core/coordination/history/certification.ts';
import type { Seat } from '../../../core/coordination/seat.ts';
import type { Standby } from '../../../core/coordination/standby.ts';
import { Tally } from '../../../core/coordination/tally.ts';
import { ownerOfCheckpoint } from '../../../core/journal/blob-names.ts';
import { blobPartsOf, blobsUnder, enclosedOf } from '../../../core/journal/checkpoint-parts.ts';
import { SURVIVABLE } from '../../../core/journal/custody.ts';
import { type Journals, notLedHere } from '../../../core/journal/journals.ts';
import { FreeholdError, messageOf } from '../../../core/node/errors.ts';
import type { Node } from '../../../core/node/node.ts';
import type { PeerId } from '../../../core/node/peers.ts';
import { Rounds } from '../../../core/node/rounds.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import type { Charter } from '../../../core/protocol/charter.ts';
import {
  checkpointIn,
  COSIGNATURE,
  type Cosigned,
  cosignersOf,
  type FinalCheckpoint,
  isCheckpointQuorum,
  isEnclosed,
  MAX_CHECKPOINTS_PER_BATCH,
  partsOf,
  type Proposal,
} from '../../../core/protocol/checkpoint/certificate.ts';
import { type Dossier, journalHeadIn, tenureIn } from '../../../core/protocol/dossier.ts';
import { sameEpoch } from '../../../core/protocol/epoch.ts';
import type { SignedHead } from '../../../core/protocol/head.ts';
import type { Endorsement } from '../../../core/protocol/signature.ts';
import type { OpenRuns } from '../runs/open-runs.ts';
import { type Cosigner, refused } from './cosigner.ts';

const COSIGN_DEADLINE_MS = 180_000;

export interface CheckpointerParts extends Pick<Seat, 'circle' | 'archive' | 'blobs'> {
  standby: Standby;
  journals: Journals;
  runs: OpenRuns;
  cosigner: Cosigner;
}

/** Cosigned, with its parts on this disk. */
interface Prepared {
  cosigned: Cosigned;
  enclosed: Uint8Array[];
  blobs: Uint8Array[];
}

/** Makes checkpoints. It appends nothing, so no step waits for it, and any executor can do it for a run that has ended. */
export class Checkpointer {
  readonly #parts: CheckpointerParts;
  readonly #queued: { cosigned: Cosigned; settle(outcome: Promise<Certified[number] | undefined>): void }[] =
    [];
  readonly #batches = new Rounds(() => this.#certifyQueued());
  readonly #made: Counter;

  constructor(parts: CheckpointerParts & { node: Node }) {
    this.#parts = parts;
    this.#made = new Counter({
      name: 'freehold_checkpoints_total',
      help: 'Checkpoints that this executor has taken to finality.',
      registers: [parts.node.metrics],
    });
  }

  /** Resolves with a final checkpoint of all that the run had on disk when this was called. */
  async make(runId: string): Promise<FinalCheckpoint> {
    return (await this.prepare(runId))();
  }

  /** The slow half. Those that are then finished together share one event in the Autobase. */
  async prepare(runId: string): Promise<() => Promise<FinalCheckpoint>> {
    const { archive } = this.#parts;
    const { dossier, head } = await this.#durableHead(runId);
    const last = dossier.checkpoint && checkpointIn(dossier.checkpoint);
    const isCurrent =
      last && sameEpoch(last.epoch, tenureIn(dossier).id) && (last.head?.length ?? 0) >= (head?.length ?? 0);
    const prepared = isCurrent || last?.isEnd ? undefined : await this.#cosignedAt(dossier, head);
    return async () => {
      if (prepared) await this.#finish(dossier, prepared);
      const now = await archive.get(runId);
      if (!now?.checkpoint) throw new FreeholdError('RUN_NOT_FOUND', `${runId} has expired.`);
      await announceCheckpoint(this.#parts.circle, now);
      return now.checkpoint;
    };
  }

  async #durableHead(runId: string): Promise<{ dossier: Dossier; head: SignedHead | null }> {
    const { archive, standby, journals, runs } = this.#parts;
    const known = await archive.get(runId);
    if (!known) throw await runs.missing(runId);
    if (!standby.leads(known)) {
      const dossier = known.ending && (await standby.certify(runId));
      if (!dossier) throw notLedHere(runId);
      return { dossier, head: journalHeadIn(dossier) ?? null };
    }
    if (known.sealed) throw notLedHere(runId);
    const headNow = async (): Promise<SignedHead | null> =>
      (await journals.reach(known)).chain.headOf(tenureIn(known).id);
    // The witnesses have all of a run that is closed and not in the outbox.
    if (known.ending && !runs.isOpen(runId) && !(await journals.outbox.waiting.get(runId)))
      return { dossier: known, head: await headNow() };
    return runs.use(runId, async ({ journal }) => {
      await journal.durable();
      const head = await headNow();
      await Promise.all([journal.durable(), journal.durable(SURVIVABLE)]);
      return { dossier: known, head };
    });
  }

  async #cosignedAt(dossier: Dossier, head: SignedHead | null): Promise<Prepared> {
    const { circle, archive, blobs, cosigner } = this.#parts;
    const found = await cosigner.examine(dossier, head);
    const { checkpoint, charter, bytes } = found;
    if (checkpoint.isEnd && !(await archive.get(charter.runId))?.ending)
      throw new FreeholdError('TOO_EARLY', `${charter.runId} has ended, and its end is not settled yet.`);
    const proposed = cosigner.proposalFor(found, Math.floor(circle.clock.wallMs()));
    const signatures = await this.#gather(proposed, charter);
    const named = blobsUnder(checkpoint, bytes.inventory);
    const files = partsOf(checkpoint).flatMap((part) => (isEnclosed(part) ? [] : [part.infohash]));
    archive.names.add(ownerOfCheckpoint(charter.runId, checkpoint.position), files);
    for (const content of blobPartsOf(found)) await blobs.put(content);
    return { cosigned: { proposal: proposed, signatures }, enclosed: enclosedOf(found), blobs: named };
  }

  /** Others are asked only if this executor is no quorum by itself. */
  async #gather(proposed: Proposal, charter: Charter): Promise<Endorsement[]> {
    const { circle } = this.#parts;
    const { roster, self, keyPair } = circle;
    const cosigners = cosignersOf(charter, roster).map(({ key }) => toHex(key));
    const tally = new Tally(COSIGNATURE, proposed);
    const isQuorum = (): boolean =>
      isCheckpointQuorum(
        tally.signatures.map(({ signer }) => signer),
        charter,
        roster,
      );
    if (cosigners.includes(self)) tally.count(COSIGNATURE.sign(proposed, keyPair), self);

    const reasons: string[] = [];
    const ask = async (peer: PeerId): Promise<void> => {
      const options = { deadlineMs: COSIGN_DEADLINE_MS, isAlone: true };
      await circle.ask(peer, 'cosign', proposed, options).then(
        (signature) => tally.count(signature, peer),
        (error: unknown) => reasons.push(`${circle.member(peer)?.name}: ${messageOf(error)}`),
      );
      if (!isQuorum()) throw new RangeError('No quorum yet.');
    };
    if (!isQuorum())
      await Promise.any(cosigners.filter((peer) => peer !== self).map(ask)).catch(() => undefined);
    if (isQuorum()) return tally.signatures;
    throw refused(charter.runId, ['Too few of its cosigners have signed.', ...reasons].join(' '));
  }

  async #finish(dossier: Dossier, { cosigned, enclosed, blobs }: Prepared): Promise<void> {
    const { circle, archive, standby } = this.#parts;
    const outcome = await new Promise<Certified[number] | undefined>((settle) => {
      this.#queued.push({ cosigned, settle });
      void this.#batches.request();
    });
    if (!outcome || 'objection' in outcome)
      throw refused(
        dossier.signed.header.runId,
        `The witnesses object on this point: ${outcome?.objection}.`,
      );
    await archive.keepCheckpoint({ ...outcome, enclosed }, blobs, {
      hasJournal: true,
      isWriting: standby.leads(dossier),
    });
    await circle.disk.sync();
    this.#made.inc();
  }

  async #certifyQueued(): Promise<void> {
    await Promise.resolve();
    for (let batch; (batch = this.#queued.splice(0, MAX_CHECKPOINTS_PER_BATCH)).length > 0;) {
      const certified = certifyCheckpoints(
        this.#parts.circle,
        batch.map(({ cosigned }) => cosigned),
      );
      batch.forEach((each, at) => each.settle(certified.then((outcomes) => outcomes[at])));
      await certified.catch(() => undefined);
    }
  }
}
