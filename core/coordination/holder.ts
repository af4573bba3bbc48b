import type { Archive, ClosedEpoch } from '../journal/archive.ts';
import type { History } from '../journal/copies.ts';
import { FreeholdError } from '../node/errors.ts';
import type { PeerId } from '../node/peers.ts';
import type { Basis } from '../protocol/basis.ts';
import { sameBytes } from '../protocol/bytes.ts';
import { checkpointIn } from '../protocol/checkpoint/certificate.ts';
import {
  acknowledge,
  admit,
  adoptionIn,
  assertTrackOf,
  type Credentials,
  type Dossier,
  sealOn,
  tenureIn,
  type Track,
  trackOf,
  type Vote,
  withEnding,
  withTimerNote,
} from '../protocol/dossier.ts';
import { type CertifiedSuccession, type EpochId, sameEpoch, verifySuccession } from '../protocol/epoch.ts';
import { coreKeyOf, type SignedHead } from '../protocol/head.ts';
import { type Page, startOf } from '../protocol/page.ts';
import { ProtocolError } from '../protocol/protocol-error.ts';
import type { Roster } from '../protocol/roster.ts';
import type { Circle } from './circle.ts';
import {
  type BlobHolder,
  type Footing,
  type Keeping,
  keepingAll,
  type KeepingParts,
  standOnCheckpoint,
} from './history/keeping.ts';
import type { Answer, Receipt, Request, Shipment } from './messages.ts';

export const isSameTenure = (a: Credentials, b: Credentials): boolean =>
  sameEpoch(tenureIn(a).id, tenureIn(b).id);

export type Lookup = 'read' | 'closedEpoch';

/** What a holder needs of a circle. A custodian has this much of one without being a member. */
export interface Sources extends Pick<
  Circle,
  'self' | 'rosters' | 'roster' | 'witnesses' | 'isConnected' | 'trusting' | 'note'
> {
  ask<M extends Lookup>(to: PeerId, method: M, request: Request<M>): Promise<Answer<M>>;
}

export type Lookups = { [M in Lookup]: (request: Request<M>) => Promise<Answer<M>> };

export const lookupsIn = (archive: Archive): Lookups => ({
  read: async ({ start, ...end }) => (await archive.copies.page(end, start)) ?? null,
  closedEpoch: async ({ runId, epoch }) => (await archive.closedEpoch(runId, epoch))?.certified ?? null,
});

/** Lets the other members' holders take from this archive. */
export function serveArchive(circle: Circle, archive: Archive): void {
  const { read, closedEpoch } = lookupsIn(archive);
  circle.serve('read', read);
  circle.serve('closedEpoch', closedEpoch);
}

/** Takes runs into the archive, pushed or pulled. It needs no key, and it signs nothing. */
export class Holder {
  readonly archive: Archive;
  readonly #circle: Sources;
  readonly #blobs: BlobHolder;
  readonly #keeping: Keeping;

  constructor(circle: Sources, archive: Archive, blobs: BlobHolder, keeping = keepingAll(blobs)) {
    this.#keeping = keeping;
    this.archive = archive;
    this.#circle = circle;
    this.#blobs = blobs;
  }

  /** The dossier as it stands after being shown these credentials. */
  admit(shown: Credentials): Promise<Dossier> {
    return this.archive.update(shown.signed.header.runId, (known, save) => {
      const next = admit(known, shown, this.#circle.rosters);
      save(next);
      return next;
    });
  }

  /** Gives up a header that has lost to this one. A witness does so only for a certified succession. */
  rebind(winner: Credentials): Promise<void> {
    return this.archive.update(winner.signed.header.runId, (known, save) => {
      if (known && (known.last || isSameTenure(known, winner))) return;
      // The winner may be a later epoch of the very header that is held, whose checkpoint must not be forgotten.
      save(admit(winner.last ? known : undefined, winner, this.#circle.rosters));
    });
  }

  /** Undefined if the basis is not one for the epoch that is held. */
  seal(runId: string, basis: Basis, under?: Roster): Promise<Dossier | undefined> {
    return this.archive.update(runId, (known, save) => {
      const sealed = known && sealOn(known, basis, under ?? this.#circle.roster);
      if (sealed) save(sealed);
      return sealed;
    });
  }

  /** Call once the other holder's credentials have been admitted, and before any of its blocks are fetched. */
  takeCheckpoint(theirs: Footing, from: PeerId): Promise<void> {
    const { archive } = this;
    const obtainJournals: KeepingParts['obtainJournals'] = async (ours, { epoch, head }, mayFetch) => {
      const sources = this.#sourcesFrom(from);
      const heads = head ? [head] : [];
      for (let earlier = 0; earlier < epoch.epoch && !ours.isPruned; earlier++) {
        const { succession } = (await this.#closure(ours, earlier, sources)).certified;
        heads.push(...succession.heads.filter(({ signer }) => isJournalOf(succession.closes, signer)));
      }
      for (const each of heads) await this.fetch(epoch.runId, each, mayFetch ? sources : []);
    };
    const parts = { ...this.#keeping, archive, rosters: this.#circle.rosters, blobs: this.#blobs };
    return standOnCheckpoint({ ...parts, obtainJournals }, theirs, from);
  }

  /** What it took is durable after the disk's next sync. */
  async take(shipment: Shipment, from: PeerId): Promise<Receipt> {
    const { credentials, base, pages } = shipment;
    if (base) {
      await this.admit(credentials);
      await this.takeCheckpoint({ signed: credentials.signed, checkpoint: base, isPruned: true }, from);
    }
    // A successor puts the past on the witnesses before it claims a run. When this one was adopted there were none.
    if (adoptionIn(credentials)) await this.completePast(await this.admit(credentials), from);
    const holdBlobs = async (): Promise<void> => {
      for (const { page } of pages) await this.#holdBlobs(page, from);
    };
    await holdBlobs();
    const receipt = await this.#takePages(shipment);
    await holdBlobs();
    return receipt;
  }

  #takePages(shipment: Shipment): Promise<Receipt> {
    const { credentials, pages, wantsVote } = shipment;
    const { copies } = this.archive;
    return this.archive.update(credentials.signed.header.runId, async (known, save): Promise<Receipt> => {
      let dossier = admit(known, credentials, this.#circle.rosters);
      // No closure can keep a header whose first block nobody has, so such a header must not bind the run id.
      let isBound = known !== undefined || dossier.last !== null;
      try {
        // The header that a closure is about to choose needs holders, even among those bound to its rival.
        const isRival = !wantsVote && !dossier.last && !isSameTenure(dossier, credentials);
        const shown = isRival ? admit(undefined, credentials, this.#circle.rosters) : dossier;
        if (!isSameTenure(shown, credentials)) return { type: 'refused', reason: 'other epoch', dossier };
        if (wantsVote && (dossier.sealed || dossier.abstains))
          return { type: 'refused', reason: 'sealed', dossier };
        for (const { page, warrant } of pages) {
          const { signer } = page.head;
          assertTrackOf(isRival ? shown : dossier, { head: page.head, warrant });
          if (!(await copies.add(page))) {
            const [length, floor] = [await copies.lengthOf(signer), await copies.floorOf(signer)];
            return { type: 'behind', signer, length: length < startOf(page) ? length : floor };
          }
          isBound = true;
          if (!wantsVote) continue;
          const vote = await this.#vote(dossier, { head: page.head, warrant });
          dossier = vote.store;
          if (vote.refused) return { type: 'refused', reason: vote.refused, dossier };
        }
        if (wantsVote) dossier = this.#withNotes(dossier, shipment);
        return { type: 'taken', signatures: [], blocks: blocksIn(dossier) };
      } finally {
        if (isBound) save(dossier);
      }
    });
  }

  /** Catches up with what another holder has of a run. Returns false if the two are in conflict. */
  async absorb(theirs: Dossier, from: PeerId): Promise<boolean> {
    const { runId } = theirs.signed.header;
    const ours = await this.admit(theirs);
    await this.takeCheckpoint(theirs, from);
    await this.completePast(ours, from);
    if (!isSameTenure(ours, theirs)) return tenureIn(ours).id.epoch > tenureIn(theirs).id.epoch;

    // The journal goes last, since it may name a stream's head.
    const tracks = theirs.tracks.toSorted((a, b) => Number(!a.warrant) - Number(!b.warrant));
    const news = tracks.filter(({ head }) => !sameHead(trackOf(ours, head.signer)?.head, head));
    for (const track of news) {
      assertTrackOf(ours, track);
      await this.fetch(runId, track.head, [from]);
    }
    return this.archive.update(runId, async (known, save) => {
      if (!known || !isSameTenure(known, theirs)) return true;
      let dossier = known;
      for (const track of news) {
        const vote = await this.#vote(dossier, track);
        save((dossier = vote.store));
        if (vote.refused) return vote.refused !== 'conflict';
      }
      save(this.#withNotes(dossier, theirs));
      return true;
    });
  }

  /** Obtains every closed epoch of a run, oldest first, and returns the successions that closed them. */
  async past(dossier: Dossier, hint?: PeerId): Promise<CertifiedSuccession[]> {
    const { runId, epoch: current } = tenureIn(dossier).id;
    const sources = this.#sourcesFrom(hint);
    const successions: CertifiedSuccession[] = [];
    for (let epoch = 0; epoch < current; epoch++) {
      const { certified, isWhole } = await this.#closure(dossier, epoch, sources);
      if (!isWhole) {
        const { closes, heads } = certified.succession;
        const base = await this.archive.baseOf(runId);
        const isPruned = base !== null && epoch < checkpointIn(base).epoch.epoch;
        for (const head of heads)
          if (!isPruned || !isJournalOf(closes, head.signer)) await this.fetch(runId, head, sources);
        this.archive.keepClosedEpoch(certified, true);
      }
      successions.push(certified);
    }
    return successions;
  }

  /** Epochs become whole in order, so the last one answers for all. */
  async completePast(dossier: Dossier, hint?: PeerId): Promise<void> {
    const { runId, epoch } = tenureIn(dossier).id;
    if (epoch > 0 && !(await this.archive.closedEpoch(runId, epoch - 1))?.isWhole)
      await this.past(dossier, hint);
  }

  /** Copies a history, with its blobs, from the first of `sources` that has it. One that has been pruned here is left. */
  async fetch(runId: string, head: SignedHead, sources: PeerId[]): Promise<void> {
    const { copies } = this.archive;
    if (head.length < (await copies.floorOf(head.signer))) return;
    if (!(await copies.has(head))) await this.#fromAny(sources, (peer) => this.#fetchFrom(peer, runId, head));
    // Also checks its signature, and keeps that for whoever asks next.
    await this.#add(runId, { head, blocks: [] });
  }

  #add(runId: string, page: Page): Promise<boolean> {
    return this.archive.update(runId, () => this.archive.copies.add(page));
  }

  #sourcesFrom(hint: PeerId | undefined): PeerId[] {
    return [...new Set([...(hint ? [hint] : []), ...this.#circle.witnesses])];
  }

  async #closure(dossier: Dossier, epoch: number, sources: PeerId[]): Promise<ClosedEpoch> {
    const { runId, manifestHash } = tenureIn(dossier).id;
    const held = await this.archive.closedEpoch(runId, epoch);
    if (held) return held;
    const certified = await this.#fromAny(sources, async (peer) => {
      const shown = await this.#circle.ask(peer, 'closedEpoch', { runId, epoch });
      if (!shown) return undefined;
      verifySuccession(shown, this.#circle.rosters);
      const { closes } = shown.succession;
      if (closes.epoch === epoch && sameBytes(closes.manifestHash, manifestHash)) return shown;
      throw new ProtocolError('CERTIFICATE_INVALID', 'The succession is that of another epoch.');
    });
    return { certified, isWhole: false };
  }

  async #fetchFrom(peer: PeerId, runId: string, end: History): Promise<true | undefined> {
    const { copies } = this.archive;
    const floor = await copies.floorOf(end.signer);
    let start = Math.max(floor, Math.min(await copies.lengthOf(end.signer), end.length - 1));
    // What is held may be another branch. This one is then read from the checkpoint, to which the peer may have
    // pruned, and failing that from its beginning.
    const final = (await this.archive.get(runId))?.checkpoint;
    const mark = final && checkpointIn(final).head;
    const isMarked = mark && sameBytes(mark.signer, end.signer) && floor < mark.length && mark.length < start;
    const restarts = isMarked ? [floor, mark.length] : [floor];
    while (start < end.length) {
      const page = await this.#circle.ask(peer, 'read', { ...end, start });
      if (!page) return undefined;
      if (startOf(page) !== start || page.blocks.length === 0 || !sameBytes(page.head.signer, end.signer))
        break;
      await this.#holdBlobs(page, peer);
      if (await this.#add(runId, page)) {
        await this.#holdBlobs(page, peer);
        start = page.head.length;
      } else start = restarts.pop() ?? end.length;
    }
    if (await copies.has(end)) return true;
    throw new ProtocolError('PROOF_INVALID', 'The blocks do not lead to the head that was asked for.');
  }

  async #fromAny<T>(sources: PeerId[], obtain: (peer: PeerId) => Promise<T | undefined>): Promise<T> {
    const circle = this.#circle;
    for (const peer of sources.filter((source) => source !== circle.self && circle.isConnected(source))) {
      const found = await circle
        .trusting(peer, () => obtain(peer))
        .catch((error: unknown) => circle.note('Reading from a member', error));
      if (found) return found;
    }
    throw new FreeholdError(
      'BLOCK_UNAVAILABLE',
      'Part of a journal is not on this disk or on any connected peer.',
    );
  }

  #withNotes(dossier: Dossier, { ending, timerNote }: Pick<Dossier, 'ending' | 'timerNote'>): Dossier {
    return withTimerNote(withEnding(dossier, ending), timerNote, this.#circle.rosters);
  }

  /** Before a page is stored, and again after, in case a bundle that it names was released in between. */
  async #holdBlobs({ blocks }: Page, from: PeerId): Promise<void> {
    await Promise.all(
      blocks.flatMap(({ blobs }) => blobs).map((infohash) => this.#blobs.hold(infohash, from)),
    );
  }

  /** A holder that is shown both sides of a fork in the journal has its proof, and seals on it. */
  async #vote(dossier: Dossier, offered: Track): Promise<Vote> {
    const { copies } = this.archive;
    const taken = trackOf(dossier, offered.head.signer)?.head;
    const vote = acknowledge(dossier, offered, await copies.lineage(offered.head, taken));
    if (vote.refused !== 'conflict' || !taken || offered.warrant) return vote;
    const proof = (await copies.branch(offered.head)).relate(await copies.branch(taken));
    const fork: Basis = { type: 'fork', heads: { one: taken, other: offered.head }, proof };
    return { ...vote, store: sealOn(dossier, fork, this.#circle.roster) ?? dossier };
  }
}

const isJournalOf = ({ coreKey }: EpochId, signer: Uint8Array): boolean =>
  sameBytes(coreKeyOf(signer), coreKey);

const sameHead = (a: SignedHead | undefined, b: SignedHead): boolean =>
  a?.length === b.length && sameBytes(a.treeHash, b.treeHash);

export const blocksIn = ({ tracks }: Dossier): number =>
  tracks.reduce((sum, { head }) => sum + head.length, 0);
