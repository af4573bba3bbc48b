import type { Circle } from '../../../core/coordination/circle.ts';
import type { Archive } from '../../../core/journal/archive.ts';
import type { StoredCore } from '../../../core/journal/custody.ts';
import { rowsOf } from '../../../core/journal/disk.ts';
import type { OwnRuns } from '../../../core/journal/own-runs.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { KeyedLock } from '../../../core/node/keyed-lock.ts';
import { Rounds } from '../../../core/node/rounds.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import {
  checkpointIn,
  type FinalCheckpoint,
  positionOf,
} from '../../../core/protocol/checkpoint/certificate.ts';
import {
  admit,
  type Dossier,
  lastCheckpointOf,
  tenureIn,
  type Track,
  trackOf,
} from '../../../core/protocol/dossier.ts';
import type { Page } from '../../../core/protocol/page.ts';
import { headOf } from '../../../core/protocol/seal-rule.ts';
import { advance } from './advance.ts';

/** It shares the executor's thread, so it takes many commits at a time. */
const PAUSE_MS = 100;
const IDS_AT_ONCE = 256;

/** In a circle without witnesses, all that is durable is on one executor's disk. This copies from that executor. */
export class HostFeed {
  readonly #circle: Circle;
  readonly #archive: Archive;
  readonly #own: OwnRuns;
  readonly #rounds = new Rounds(() => this.#copyNews());
  readonly #visits = new KeyedLock();
  /** By run, and then by signer. */
  #news = new Map<string, Map<string, StoredCore>>();
  #hasReviewed = false;

  constructor({ circle, archive, ownRuns }: { circle: Circle; archive: Archive; ownRuns: OwnRuns }) {
    this.#circle = circle;
    this.#archive = archive;
    this.#own = ownRuns;
  }

  start(): void {
    const circle = this.#circle;
    this.#own.watch((runId, core) => this.#isNeeded && this.#note(runId, core ? [core] : []));
    circle.repeat('Copying from the executor', PAUSE_MS, () => this.#rounds.request());
    circle.repeatUntilDone('Reviewing the runs', PAUSE_MS, async () => {
      await this.#review();
      return (this.#hasReviewed = true);
    });
  }

  async catchUp(): Promise<void> {
    if (!this.#hasReviewed)
      throw new FreeholdError('INDEX_NOT_READY', 'The indexer is still reading the runs.');
    await this.#rounds.request();
  }

  get #isNeeded(): boolean {
    return !this.#circle.isClosed && this.#circle.witnesses.length === 0;
  }

  #note(runId: string, cores: StoredCore[]): void {
    const known = this.#news.get(runId) ?? new Map<string, StoredCore>();
    for (const core of cores)
      if (core.length >= (known.get(toHex(core.signer))?.length ?? 0)) known.set(toHex(core.signer), core);
    this.#news.set(runId, known);
  }

  async #copyNews(): Promise<void> {
    const news = this.#news;
    this.#news = new Map();
    for (const [runId, cores] of news) {
      await this.#visit(runId, [...cores.values()]).catch((error: unknown) => {
        this.#circle.note('Copying a run', error);
        this.#note(runId, [...cores.values()]);
      });
    }
  }

  /** Makes good what was written while nobody listened. A run whose last checkpoint it has is not opened again. */
  async #review(): Promise<void> {
    for await (const { key } of rowsOf(this.#archive.ages.mortal))
      if (await this.#own.hasExpired(key)) await this.#archive.expire(key, Date.now());
    for (let after: string | undefined; this.#isNeeded;) {
      const runIds = await this.#own.ids({ reverse: true, after, limit: IDS_AT_ONCE });
      const known = await Promise.all(runIds.map((runId) => this.#archive.get(runId)));
      for (const runId of runIds.filter((_, at) => !known[at]?.ending || !lastCheckpointOf(known[at])))
        await this.#visit(runId).catch((error: unknown) => this.#circle.note('Copying a run', error));
      if (runIds.length < IDS_AT_ONCE) return;
      after = runIds.at(-1);
    }
  }

  /** Without `grown`, it looks at every core. */
  #visit(runId: string, grown?: StoredCore[]): Promise<void> {
    const archive = this.#archive;
    return this.#visits.run(runId, async () => {
      const known = await archive.get(runId);
      const theirs = this.#isNeeded && (await this.#own.dossierOf(runId, known?.keyring));
      if (!theirs) return;
      const { id } = tenureIn(theirs);
      const isNew = !known || tenureIn(known).id.epoch < id.epoch;
      if (isNew && !theirs.isPruned) await this.#copyPast(theirs);
      await archive.update(runId, (now, save) => save(admit(now, theirs, this.#circle.rosters)));

      const base = theirs.isPruned ? theirs.checkpoint : null;
      const floor = base && checkpointIn(base).head;
      if (base && (!known || isNew || (floor && !(await archive.copies.has(floor)))))
        await this.#keepCheckpoint(base, false);
      if (isNew && base) await this.#copyPast(theirs);
      const tracks: Track[] = [];
      for (const core of grown?.length &&
      !(isNew && theirs.last) &&
      positionOf(theirs.checkpoint) === positionOf(known?.checkpoint)
        ? grown
        : await this.#own.coresOf(id)) {
        const shown = known && !isNew ? trackOf(known, core.signer) : undefined;
        const head = await this.#copy(runId, shown?.head.length ?? 0, core, (start) => core.page(start));
        if (head) tracks.push({ head, warrant: shown?.warrant ?? this.#own.warrantFor(id, core.signer) });
      }
      await advance(archive, theirs, tracks, { ending: grown?.length ? null : theirs.ending });
      const { checkpoint } = theirs;
      const head = checkpoint && checkpointIn(checkpoint).head;
      if (
        checkpoint &&
        positionOf(checkpoint) > positionOf(known?.checkpoint) &&
        (!head || (await archive.copies.has(head)))
      )
        await this.#keepCheckpoint(checkpoint, true);
    });
  }

  /** The blobs are the executor's. */
  #keepCheckpoint(final: FinalCheckpoint, hasJournal: boolean): Promise<void> {
    return this.#archive.keepCheckpoint(final, [], { hasJournal });
  }

  async #copyPast(theirs: Dossier): Promise<void> {
    const first = theirs.isPruned && theirs.checkpoint ? checkpointIn(theirs.checkpoint).epoch.epoch : 0;
    const { runId, epoch: current } = tenureIn(theirs).id;
    for (let epoch = 0; epoch < current; epoch++) {
      const closed = await this.#own.closedEpoch(runId, epoch);
      if (!closed) throw missing(runId);
      const { closes, heads } = closed.certified.succession;
      for (const head of heads.filter((each) => epoch >= first || each !== headOf(heads, closes.coreKey)))
        await this.#copy(runId, 0, head, (start) => this.#own.closedPage(head, start));
      this.#archive.keepClosedEpoch(closed.certified, true);
    }
  }

  /** Returns the last head that it took. */
  async #copy(
    runId: string,
    from: number,
    { signer, length: to }: { signer: Uint8Array; length: number },
    read: (start: number) => Promise<Page | undefined>,
  ): Promise<Page['head'] | undefined> {
    let head: Page['head'] | undefined;
    for (
      let start = Math.max(from, await this.#archive.copies.floorOf(signer));
      start < to;
      start = head.length
    ) {
      const page = await read(start);
      if (!page || !(await this.#archive.update(runId, () => this.#archive.copies.add(page))))
        throw missing(runId);
      ({ head } = page);
    }
    return head;
  }
}

const missing = (runId: string): FreeholdError =>
  new FreeholdError('BLOCK_UNAVAILABLE', `The executor lacks part of ${runId}.`);
