import type { Circle } from '../../../core/coordination/circle.ts';
import { Follower } from '../../../core/coordination/follower.ts';
import type { Keeping } from '../../../core/coordination/history/keeping.ts';
import { Holder, isSameTenure } from '../../../core/coordination/holder.ts';
import { poll } from '../../../core/coordination/poll.ts';
import type { Archive } from '../../../core/journal/archive.ts';
import { cached } from '../../../core/journal/disk.ts';
import type { Table } from '../../../core/journal/tables.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import type { PeerId } from '../../../core/node/peers.ts';
import { fromHex, sameBytes, toHex } from '../../../core/protocol/bytes.ts';
import { encode } from '../../../core/protocol/codec.ts';
import { admit, assertTrackOf, type Dossier, tenureIn, type Track } from '../../../core/protocol/dossier.ts';
import { coreKeyOf, signedHead, type SignedHead } from '../../../core/protocol/head.ts';
import { ackThreshold, finalityQuorum } from '../../../core/protocol/roster.ts';
import { sameCut } from '../../../core/protocol/tree.ts';
import { advance } from './advance.ts';
import type { FencedWrites } from './fenced.ts';
import { heldBy, holdersNeeded, type Sighting, sightings, type Sightings } from './sightings.ts';

const FOLLOW_MS = 100;
const LINGER_MS = 250;

const journalIn = (tracks: Track[]): number => tracks.find(({ warrant }) => !warrant)?.head.length ?? 0;

/** Copies what the witnesses hold, and marks in the archive how much of that is durable. It signs nothing. */
export class WitnessFeed {
  readonly #circle: Circle;
  readonly #archive: Archive;
  readonly #fenced: FencedWrites;
  readonly #holder: Holder;
  readonly #follower: Follower;
  readonly #sightings: Table<Sightings>;
  readonly #retrying = new Set<PeerId>();

  constructor({
    circle,
    archive,
    fenced,
    keeping,
  }: {
    circle: Circle;
    archive: Archive;
    fenced: FencedWrites;
    keeping: Keeping;
  }) {
    this.#circle = circle;
    this.#archive = archive;
    this.#fenced = fenced;
    this.#sightings = cached(circle.disk.table('sightings', sightings));
    // A blob is fetched when somebody looks at it, and a bundle never.
    this.#holder = new Holder(
      circle,
      archive,
      { get: (infohash) => keeping.parts.get(infohash), hold: () => Promise.resolve() },
      keeping,
    );
    this.#follower = new Follower(circle, {
      onRun: (theirs, from) => this.#take(theirs, from),
      onRelease: () => Promise.resolve(),
      released: () => [],
    });
  }

  start(): void {
    this.#follower.start(FOLLOW_MS);
  }

  /** Resolves once it has read the feeds of a quorum to their ends. */
  async catchUp(): Promise<void> {
    const circle = this.#circle;
    if (circle.witnesses.length === 0) return;
    await poll(circle, circle.witnesses, (witness) => this.#follower.pull(witness), { lingerMs: LINGER_MS });
  }

  forget(runId: string): void {
    this.#sightings.delete(runId);
  }

  /** How many blocks of the journal no takeover can drop, by the witnesses' word. */
  async certifiedBlocksOf(dossier: Dossier): Promise<number> {
    const { runId, coreKey } = tenureIn(dossier).id;
    const certified = (await this.#sightings.get(runId))?.certified;
    return certified && sameBytes(certified.coreKey, coreKey) ? certified.blocks : 0;
  }

  async #take(theirs: Dossier, from: PeerId): Promise<void> {
    const { runId, epoch, coreKey } = tenureIn(theirs).id;
    const [known, before] = await Promise.all([this.#archive.get(runId), this.#sightings.get(runId)]);
    const shown = admit(known, theirs, this.#circle.rosters);
    // A closure is final on any witness's showing. Its epoch is fetched first, so that no reader finds it missing.
    const isPruned = theirs.isPruned || Boolean(known?.isPruned);
    if (!isPruned && epoch > (known ? tenureIn(known).id.epoch : 0)) {
      await this.#holder.past(shown, from);
      if (known) await this.#noteOrphans(known, before?.all ?? []);
    }
    const ours = await this.#holder.admit(theirs);
    await this.#holder.takeCheckpoint(theirs, from);
    // Which of the past is to be had follows from the checkpoint. Until then the run is not shown.
    if (
      isPruned &&
      ours.last &&
      !(await this.#archive.closedEpoch(runId, ours.last.succession.closes.epoch))?.isWhole
    ) {
      await this.#holder.past(ours, from);
      await advance(this.#archive, ours, [], { isNews: true });
    }
    // A witness that has not heard of a closure may hold blocks that it left out.
    if (ours.last && !isSameTenure(ours, theirs))
      return this.#takeEvidence(
        theirs,
        theirs.tracks.map(({ head }) => head),
        from,
      );

    // It may be a rival header, which has yet to win or lose.
    const rival = isSameTenure(ours, theirs) ? undefined : admit(undefined, theirs, this.#circle.rosters);
    const witness = fromHex(from);
    const earlier = before?.all.flatMap(({ tracks }) => tracks) ?? [];
    const fetched = new Set(earlier.map(({ head }) => toHex(encode(signedHead, head))));
    for (const each of theirs.tracks) {
      assertTrackOf(rival ?? ours, each);
      if (!fetched.has(toHex(encode(signedHead, each.head))))
        await this.#holder.fetch(runId, each.head, [from]);
    }
    if (theirs.sealed?.type === 'fork')
      await this.#takeEvidence(theirs, Object.values(theirs.sealed.heads), from);

    const others = before?.all.filter((each) => !sameBytes(each.witness, witness)) ?? [];
    const all = [...others, { witness, coreKey, tracks: theirs.tracks }];
    await this.#settle(theirs, from, all, rival !== undefined);
  }

  async #settle(theirs: Dossier, from: PeerId, all: Sighting[], isRival: boolean): Promise<void> {
    const { copies } = this.#archive;
    const { runId, coreKey } = tenureIn(theirs).id;
    const { policy } = theirs.signed.header;
    const witnesses = this.#circle.witnesses.length;
    const seen = all.filter((each) => sameBytes(each.coreKey, coreKey));
    const [threshold, needed] = [
      ackThreshold(witnesses, policy.faultyWitnesses),
      holdersNeeded(policy, witnesses),
    ];
    const certified = await heldBy(threshold, seen, copies);
    const was = await this.certifiedBlocksOf(theirs);
    const blocks = Math.max(was, journalIn(certified));
    const kept = isRival && blocks === 0 ? (await this.#sightings.get(runId))?.certified : undefined;
    this.#sightings.put(runId, { all, certified: kept ?? { coreKey, blocks } });
    // At any level a run exists only once its creation is certified, which happens for one header at most.
    if (!theirs.last && blocks === 0) return;
    if (isRival) await this.#holder.rebind(theirs);

    if (needed < threshold)
      return advance(this.#archive, theirs, await heldBy(needed, seen, copies), { isNews: blocks > was });
    // The note of the end is sent only once that is durable at the run's level.
    if (policy.ack.type !== 'finalized' || theirs.ending) return advance(this.#archive, theirs, certified);
    const final = await this.#finalAmong(certified, runId, from);
    await advance(this.#archive, theirs, final);
    if (final.length < certified.length || final.some((each, at) => each !== certified[at]))
      this.#retry(from);
  }

  /** As much of each track as a quorum has under a final certificate. */
  async #finalAmong(certified: Track[], runId: string, from: PeerId): Promise<Track[]> {
    const circle = this.#circle;
    const answers = [...(await circle.poll('standing', { runId, position: 0 })).values()];
    const final: Track[] = [];
    for (const each of certified) {
      const { signer } = each.head;
      const cuts = answers.flatMap((answer) =>
        answer.certified.filter(({ coreKey }) => sameBytes(coreKey, coreKeyOf(signer))),
      );
      const cut = cuts.sort((a, b) => b.length - a.length)[finalityQuorum(circle.witnesses.length) - 1];
      if (cut && cut.length >= each.head.length) final.push(each);
      if (!cut || cut.length >= each.head.length) continue;
      const head = (await circle.ask(from, 'read', { ...cut, signer, start: cut.length }))?.head;
      if (!head || !sameCut(head, cut) || !sameBytes(head.signer, signer)) continue;
      await this.#holder.fetch(runId, head, [from]);
      final.push({ ...each, head });
    }
    return final;
  }

  /** No feed tells of finality. Throwing puts the run in arrears, where it outlasts a restart. */
  #retry(witness: PeerId): never {
    const circle = this.#circle;
    if (!this.#retrying.has(witness))
      circle.clock.after(FOLLOW_MS, () => {
        this.#retrying.delete(witness);
        this.#follower
          .settleArrears(witness)
          .catch((error: unknown) => circle.note('Awaiting finality', error));
      });
    this.#retrying.add(witness);
    throw new FreeholdError('TOO_EARLY', 'A certificate is not final yet.');
  }

  async #noteOrphans(closing: Dossier, all: Sighting[]): Promise<void> {
    const { id } = tenureIn(closing);
    for (const { coreKey, tracks } of all) {
      const head = tracks.find(({ warrant }) => !warrant)?.head;
      if (head && sameBytes(coreKey, id.coreKey)) await this.#fenced.note(id, head);
    }
  }

  /** Evidence is welcome, and nothing waits for it. */
  async #takeEvidence(theirs: Dossier, heads: SignedHead[], from: PeerId): Promise<void> {
    const { id } = tenureIn(theirs);
    for (const head of heads.filter(({ signer }) => sameBytes(coreKeyOf(signer), id.coreKey))) {
      await this.#holder
        .fetch(id.runId, head, [from])
        .then(() => this.#fenced.note(id, head))
        .catch((error: unknown) => this.#circle.note('Fetching a fenced history', error));
    }
  }
}
