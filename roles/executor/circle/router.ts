import { z } from 'zod';
import type { Circle } from '../../../core/coordination/circle.ts';
import type { Standby } from '../../../core/coordination/standby.ts';
import type { Archive } from '../../../core/journal/archive.ts';
import { notLedHere } from '../../../core/journal/journals.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { validate } from '../../../core/node/http.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { type Dossier, tenureIn } from '../../../core/protocol/dossier.ts';
import type { Deliveries } from '../queue/deliveries.ts';
import type { OpenRun, OpenRuns } from '../runs/open-runs.ts';
import { RUN_ID } from '../runs/genesis.ts';
import type { Heir } from './heir.ts';
import type { Links } from './links.ts';
import { Vigil } from './vigil.ts';

const RETRY_MS = 250;
/** These pass as the circle mends itself. */
const PASSING = new Set(['NOT_LEADER', 'PEER_UNREACHABLE', 'NO_QUORUM', 'SHUTTING_DOWN']);
const forwarded = z.object({ params: z.unknown(), delivery: z.string().max(64).optional() });

export interface Caller {
  /** The delivery on whose behalf the call is made. */
  delivery: string | undefined;
  signal: () => AbortSignal;
}

const NOBODY: Caller = { delivery: undefined, signal: () => new AbortController().signal };

interface OfRun {
  runId: string;
  /** How long the call may wait for news, besides the time that it takes. */
  waitMs?: number;
}

export interface Route<P extends OfRun, R> {
  /** Its name and its parameters between executors. */
  method: string;
  schema: z.ZodType<P>;
  /** Answers at the run's leader, or anywhere once the run has ended. */
  here: (params: P, caller: Caller) => Promise<R> | R;
  /** Set for a call that changes the run. It says whether one whose answer was lost may be made again. */
  mayRepeatWrite?: (params: P) => boolean;
  /** Whether another party's executor may make it. By default it may read, and nothing else. */
  isOpenToOthers?: (params: P) => boolean;
  /** Whether the call may be for a run that does not exist yet. */
  creates?: (params: P) => boolean;
  /** Answers while the leader is away. */
  fromCopy?: (run: OpenRun, params: P) => Promise<R>;
  /** Whether the answer never changes after the run's end, so that the leader need not be asked. */
  isFixedByEnd?: boolean;
}

export type Routed<P, R> = (params: P, caller?: Caller) => Promise<R>;

export interface RouterParts {
  circle: Circle;
  archive: Archive;
  standby: Standby;
  heir: Heir;
  links: Links;
  runs: OpenRuns;
  deliveries: Deliveries;
}

/** Takes each call to the executor that leads its run, and follows the run when it moves. */
export class Router {
  readonly #parts: RouterParts;
  readonly #vigil: Vigil;

  constructor(parts: RouterParts) {
    this.#parts = parts;
    this.#vigil = new Vigil(parts.circle, parts.archive);
  }

  /** Serves a call to the other executors, and returns the function that makes it from this one. */
  route<P extends OfRun, R>(route: Route<P, R>): Routed<P, R> {
    const { circle, links, deliveries } = this.#parts;
    links.serve(route.method, async (message, signal, from) => {
      const { params, delivery } = validate(forwarded, message);
      const valid = validate(route.schema, params);
      const isOther = circle.member(from)?.party !== circle.member(circle.self)?.party;
      if (isOther && !(route.isOpenToOthers?.(valid) ?? !route.mayRepeatWrite))
        throw new FreeholdError(
          'NOT_AUTHORIZED',
          `${valid.runId} is led by another party, which alone may do that.`,
        );
      // After a restore from a backup, this node may lead runs that it has never heard of.
      await this.#dossierOf(valid.runId);
      return route.here(valid, { delivery: isOther ? undefined : delivery, signal });
    });
    return async (params, caller = NOBODY) => {
      const inFlight = caller.delivery === undefined ? undefined : deliveries.get(caller.delivery);
      if (circle.witnesses.length === 0 || inFlight?.runId === params.runId)
        return route.here(params, caller);
      const dueAtMs = circle.clock.monotonicMs() + (params.waitMs ?? 0);
      const attempt = (signal: () => AbortSignal): Promise<R> => {
        const waitMs = Math.max(0, dueAtMs - circle.clock.monotonicMs());
        return this.#attempt(route, params.waitMs ? { ...params, waitMs } : params, caller, signal);
      };
      // A step would record a refusal as its own failure, so it waits for as long as it takes.
      const isWanted = (): boolean => !inFlight?.isFenced && !caller.signal().aborted;
      const mayRepeat = route.mayRepeatWrite?.(params);
      return this.persist(params.runId, attempt, {
        dueAtMs: inFlight ? Infinity : dueAtMs,
        mayRepeat,
        isWanted,
      });
    };
  }

  /** Tries until the circle lets it through. `mayRepeat` is undefined for a read. */
  persist<R>(
    runId: string,
    attempt: (abandoned: () => AbortSignal) => Promise<R>,
    options: { dueAtMs?: number; mayRepeat?: boolean | undefined; isWanted?: () => boolean } = {},
  ): Promise<R> {
    const { circle } = this.#parts;
    const { dueAtMs = circle.clock.monotonicMs(), mayRepeat, isWanted = () => true } = options;
    return new Promise((resolve, reject) => {
      let current: { abandon?: AbortController } | undefined;
      let stopPausing: (() => void) | undefined;
      let obstacle: FreeholdError | undefined;
      let mayHaveWritten = false;

      const leave = (): void => {
        if (current) (current.abandon ??= new AbortController()).abort();
        mayHaveWritten ||= current !== undefined;
        current = undefined;
        stopPausing?.();
      };
      const fail = (error: FreeholdError): void => {
        leave();
        stopWatching();
        reject(mayRepeat !== undefined && mayHaveWritten ? inDoubt(error) : error);
      };
      const begin = (): void => {
        leave();
        const mine = (current = {} as { abandon?: AbortController });
        attempt(() => (mine.abandon ??= new AbortController()).signal).then(
          (value) => {
            if (current !== mine) return;
            stopWatching();
            resolve(value);
          },
          (thrown: unknown) => {
            if (current !== mine) return;
            current = undefined;
            obstacle = FreeholdError.from(thrown);
            if (!PASSING.has(obstacle.code)) {
              mayHaveWritten = false;
              return fail(obstacle);
            }
            mayHaveWritten ||= !obstacle.details?.untouched;
            if (circle.isClosed || (mayHaveWritten && mayRepeat === false) || !isWanted())
              return fail(obstacle);
            stopPausing = circle.clock.after(RETRY_MS, begin);
          },
        );
      };
      const stopWatching = this.#vigil.watch({
        runId,
        dueAtMs,
        // A write that may not be repeated gets its answer from the old leader, or none.
        onMoved: () => (!current || mayRepeat !== false) && begin(),
        onOverdue: (error) => fail(error.code === 'TIMED_OUT' && obstacle && !current ? obstacle : error),
      });
      begin();
    });
  }

  async #attempt<P extends OfRun, R>(
    route: Route<P, R>,
    params: P,
    caller: Caller,
    abandoned: () => AbortSignal,
  ): Promise<R> {
    const { circle, archive, standby, heir, links, runs } = this.#parts;
    const { runId } = params;
    const { delivery } = caller;
    const signal = (): AbortSignal => AbortSignal.any([caller.signal(), abandoned()]);
    // A write that was taken now would happen whenever the quorum came back, long after its caller had given up.
    if (route.mayRepeatWrite && !circle.hasQuorum) throw untouched('NO_QUORUM', 'The circle has no quorum.');

    const dossier = await (route.creates?.(params) ? archive.get(runId) : this.#dossierOf(runId));
    if (dossier) heir.assertReadable(dossier);
    if (!dossier || standby.leads(dossier)) return route.here(params, { delivery, signal });
    const leader = toHex(tenureIn(dossier).executor);
    const isThere = circle.isConnected(leader);
    if (dossier.ending && (route.isFixedByEnd || !isThere)) return route.here(params, { delivery, signal });
    if (isThere)
      return (await links.call(
        leader,
        route.method,
        { params, delivery },
        params.waitMs ? signal() : undefined,
      )) as R;
    const { fromCopy } = route;
    if (fromCopy) return runs.useCopy(runId, (copy) => fromCopy(copy, params));
    if (dossier.sealed) throw notLedHere(runId);
    const name = circle.member(leader)?.name ?? leader;
    throw untouched(
      'NOT_LEADER',
      `${name} leads ${runId} and cannot be reached, and no standby has taken over.`,
    );
  }

  async #dossierOf(runId: string): Promise<Dossier | undefined> {
    const { archive, standby } = this.#parts;
    const unknown = (error: unknown): never => {
      const { code, message } = FreeholdError.from(error);
      throw untouched(code, message);
    };
    return (
      (await archive.get(runId)) ?? (RUN_ID.test(runId) ? standby.refresh(runId).catch(unknown) : undefined)
    );
  }
}

const untouched = (code: FreeholdError['code'], message: string): FreeholdError =>
  new FreeholdError(code, message, { details: { untouched: 1 } });

/** The write may yet take effect. */
const inDoubt = ({ code, message }: FreeholdError): FreeholdError =>
  new FreeholdError(code, message, {
    details: { inDoubt: 1 },
  });
