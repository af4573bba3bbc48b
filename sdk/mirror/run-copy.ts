import { type Event, eventIdToSlot, type World } from '@workflow/world';
import type { MirrorStanding } from '../../core/engine/world/mirror-calls.ts';
import { payloadFieldsOf } from '../../core/engine/world/other-worlds.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { align, diverged } from './alignment.ts';
import type { ExecutorLink } from './link.ts';
import { type Extent, pagesOf, SourceRun } from './source.ts';

/** A call ends with the payload that reaches this size. */
const CALL_BYTES = 8 * 1024 * 1024;

export interface Sides {
  world: World;
  link: ExecutorLink;
  app: string;
}

/** `unknown` is a run that the World does not have, and `adopted` one that the circle advances. */
export type Copied = 'copied' | 'unchanged' | 'unknown' | 'adopted';

/** Brings one run's journal up to its World's log. It remembers where it stopped, and may be dropped at any time. */
export class RunCopy {
  standing: MirrorStanding | undefined;
  /** Whether `standing` says anything yet. It is undefined for a run that has no copy. */
  isAsked = false;
  /** Set once it has failed in a way that no retry mends, so that this is said once. */
  isGivenUp = false;
  readonly #sides: Sides;
  readonly #runId: string;
  #source: SourceRun | undefined;
  #cursor: string | undefined;
  readonly #streams = new Map<string, { cursor?: string | undefined; held: Extent }>();

  constructor(sides: Sides, runId: string) {
    this.#sides = sides;
    this.#runId = runId;
  }

  get isAdopted(): boolean {
    return this.standing?.app === null;
  }

  async ask(): Promise<void> {
    const answer = this.isAsked ? undefined : await this.#sides.link.standingOf(this.#runId);
    this.standing ??= answer;
    this.isAsked = true;
  }

  async copyEvents(): Promise<Copied> {
    const { world } = this.#sides;
    await this.ask();
    if (this.isAdopted) return 'adopted';
    const source = (this.#source ??= await SourceRun.open(world, this.#runId));
    if (!source) return 'unknown';
    const before = this.standing?.slot ?? 0;
    // Its past is looked at once, and only when something is to be put on top of it.
    const known: Event[] | undefined = this.#cursor === undefined && before > 0 ? [] : undefined;
    for await (const { data, cursor } of pagesOf(source.eventsAt, this.#cursor)) {
      const fresh = data.filter((event) => slotIn(event) > (this.standing?.slot ?? 0));
      if (known && this.standing?.slot === before) {
        known.push(...data.filter((event) => slotIn(event) <= before));
        if (fresh.length > 0) await this.#assertSamePast(known);
      }
      await this.#append(fresh);
      if (this.isAdopted) return 'adopted';
      if (!known || this.standing?.slot !== before) this.#cursor = cursor ?? this.#cursor;
    }
    return (this.standing?.slot ?? 0) > before ? 'copied' : 'unchanged';
  }

  /** `writesSettle` waits for the writes that are under way, whose chunks a World may show out of order. */
  async copyStreams(writesSettle: () => Promise<unknown> = () => Promise.resolve()): Promise<void> {
    const source = this.#source;
    if (!source || !this.standing || this.isAdopted) return;
    for (const name of await source.streamNames()) {
      if (this.#streams.get(name)?.held.closed) continue;
      const extent = await source.extentOf(name);
      await writesSettle();
      await this.#copyStream(source, name, extent);
    }
  }

  async #assertSamePast(theirs: Event[]): Promise<void> {
    const { conflict } = align(
      theirs,
      await this.#sides.link.eventsOf(this.#runId),
      this.standing?.skipped ?? 0,
    );
    if (conflict) throw diverged(this.#runId, conflict);
  }

  async #append(fresh: Event[]): Promise<void> {
    const { link, app } = this.#sides;
    const sizeOf = (event: Event): number =>
      payloadFieldsOf(event).reduce((sum, [, bytes]) => sum + bytes.length, 0);
    for (const events of inCalls(fresh, sizeOf)) {
      const now = (this.standing = await link.call('mirror.append', { runId: this.#runId, app, events }));
      if (now.app === null) return;
      if (now.app !== app)
        throw new FreeholdError('MIRROR_DIVERGED', `${this.#runId} is mirrored for the app ${now.app}.`);
      if (events.some((event) => slotIn(event) > now.slot))
        throw new FreeholdError(
          'WORLD_FAILED',
          `The log of ${this.#runId} lacks event ${now.slot + 1}, so far.`,
        );
    }
  }

  async #copyStream(source: SourceRun, name: string, { length, closed }: Extent): Promise<void> {
    const write = (index: number, chunks: Uint8Array[], closes = false): Promise<Extent> =>
      this.#sides.link.call('mirror.write', {
        runId: this.#runId,
        name,
        index,
        chunks: chunks as Uint8Array<ArrayBuffer>[],
        closes,
      });
    const stream = this.#streams.get(name) ?? { held: await write(0, []) };
    this.#streams.set(name, stream);
    const isBehind = (): boolean => !stream.held.closed && stream.held.length < length;
    for await (const { data, cursor } of isBehind()
      ? pagesOf((at) => source.chunksAt(name, at), stream.cursor)
      : []) {
      const fresh = data.filter(({ index }) => index >= stream.held.length && index < length);
      for (const chunks of inCalls(fresh, (chunk) => chunk.data.length))
        stream.held = await write(
          chunks[0]?.index ?? 0,
          chunks.map((chunk) => chunk.data),
        );
      if (!isBehind()) break;
      stream.cursor = cursor ?? stream.cursor;
    }
    if (closed && !stream.held.closed) stream.held = await write(length, [], true);
  }
}

/** An id that is no slot is left for the executor to refuse. */
const slotIn = ({ eventId }: Event): number => eventIdToSlot(eventId) ?? Infinity;

function* inCalls<T>(items: T[], sizeOf: (item: T) => number): Generator<T[]> {
  let [call, bytes]: [T[], number] = [[], 0];
  for (const item of items) {
    call.push(item);
    if ((bytes += sizeOf(item)) < CALL_BYTES) continue;
    yield call;
    [call, bytes] = [[], 0];
  }
  if (call.length > 0) yield call;
}
