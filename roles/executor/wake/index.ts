// The executor's side of wake services: it publishes its timers, takes their wakes, and answers the witnesses for them.
import { setTimeout as delay } from 'node:timers/promises';
import type { Seat } from '../../../core/coordination/seat.ts';
import type { Standby } from '../../../core/coordination/standby.ts';
import {
  AHEAD,
  MAX_TIMERS_PER_READ,
  NEWS,
  NEWS_MS,
  OVERDUE,
  RECEIPTS,
  RING,
} from '../../../core/coordination/wake/calls.ts';
import { Desk, serviceOf } from '../../../core/coordination/wake/desk.ts';
import { Shelving } from '../../../core/coordination/wake/shelving.ts';
import { Horizons } from '../../../core/journal/horizon/horizons.ts';
import type { Keyholder } from '../../../core/keys/keyholder.ts';
import type { Node } from '../../../core/node/node.ts';
import { dayOf, type Timer } from '../../../core/protocol/timer.ts';
import { TALLY_DAYS } from '../../../core/protocol/wake-receipt.ts';
import type { ExecutorSettings } from '../config.ts';
import type { Scheduler } from '../queue/scheduler.ts';
import type { OpenRuns } from '../runs/open-runs.ts';
import { Regime } from './regime.ts';
import { type Expected, Rings } from './rings.ts';
import { Tallies } from './tallies.ts';
import { Timetable } from './timetable.ts';

/** How long a stopping executor goes on publishing. The witnesses' notes cover what is left. */
const FLUSH_PATIENCE_MS = 3000;
/** As much of a service's allowance as reading so many timers. */
const RECEIPT_COST = 8;

export interface WakeParts extends Pick<Seat, 'circle' | 'archive' | 'vendors' | 'liveness'> {
  node: Node;
  keyholder: Keyholder;
  settings: ExecutorSettings;
  standby: Standby;
  runs: OpenRuns;
  scheduler: Scheduler;
}

export interface Waking {
  start(): void;
  /** Call while the witnesses can still be reached. */
  close(): Promise<void>;
}

/** Call before any run is opened. */
export async function prepareWaking(parts: WakeParts, options: { rebuild: boolean }): Promise<Waking> {
  const { node, circle, vendors, keyholder, settings, runs, scheduler } = parts;
  const [horizons, tallies] = await Promise.all([Horizons.open(circle.disk), Tallies.open(circle)]);
  const rings = new Rings({ ...parts, tallies, wake: (timer) => wake(parts, timer) });
  const timetable = new Timetable({ ...parts, horizons, rings, wakeKey: keyholder.wakeKey });
  const regime = await Regime.open({ ...parts, timetable, hasOwnTimers: settings.timers }, options);
  const shelving = new Shelving(circle, horizons);
  timetable.on('published', (added) => {
    shelving.soon();
    sendNews(parts, added);
  });

  const desk = new Desk(vendors, circle);
  desk.serve(
    RING,
    (timers) => timers.length,
    (timers, from) => rings.ring(timers, from),
  );
  desk.serve(
    RECEIPTS,
    (firstDay) => RECEIPT_COST * Math.min(Math.max(dayOf(Date.now()) - firstDay, 0) + 2, TALLY_DAYS),
    (firstDay, from) => tallies.receiptsFor(serviceOf(from), firstDay),
  );
  // Asked only while the circle has no witnesses, and so no run can have moved.
  desk.serveListing(AHEAD, (stretch) => horizons.read(stretch));
  desk.serveListing(OVERDUE, (stretch) => horizons.read(stretch));

  circle.serve('summon', (runId) => {
    // The answer does not wait for the journal. If the witness's note is out of date, this brings a new one.
    runs
      .use(runId, (run) => {
        const next = timetable.nextOf(run);
        if (next && next.dueAtMs <= Date.now()) scheduler.hurry(run);
        return run.journal.noteTimer(next);
      })
      .catch((error: unknown) => circle.note('Serving an overdue timer', error));
    return { isReady: !node.health.problem };
  });

  return {
    start(): void {
      timetable.start();
      regime.start();
      shelving.start();
    },
    async close(): Promise<void> {
      regime.close();
      const flushed = timetable.flush().then(() => shelving.flush());
      if (circle.hasQuorum)
        await Promise.race([flushed, delay(FLUSH_PATIENCE_MS, undefined, { ref: false })]);
      timetable.close();
      rings.close();
    },
  };
}

async function wake(
  { node, runs, scheduler }: WakeParts,
  { runId, id, lane, dueAtMs }: Expected,
): Promise<boolean> {
  // An executor that cannot work gives no receipt, so that the service goes on to its challenge.
  node.health.assertRoom();
  // A run stays open for longer than the horizon lags behind it.
  const isServed = runs.isOpen(runId) && (await runs.use(runId, ({ view }) => !view.timers.has(id, dueAtMs)));
  return !isServed && scheduler.ring({ runId, lane, dueAtMs });
}

/** News that is lost costs only time, since a service also asks what is overdue. */
function sendNews({ circle, vendors }: WakeParts, added: Timer[]): void {
  const nearMs = circle.clock.wallMs() + NEWS_MS;
  const near = added.filter(({ dueAtMs }) => dueAtMs <= nearMs);
  const soonest = added.reduce(
    (least, { dueAtMs }) => (dueAtMs > nearMs ? Math.min(least, dueAtMs) : least),
    Infinity,
  );
  // With no witness to ask once this executor is off, all that a service can do is remember when to start it.
  const laterAtMs = circle.witnesses.length === 0 && soonest < Infinity ? soonest : null;
  const peers = vendors.engagements
    .live('wake')
    .flatMap((each) => vendors.contactsOf(each).flatMap(({ peer }) => peer ?? []));
  for (let start = 0; start < near.length || (start === 0 && laterAtMs); start += MAX_TIMERS_PER_READ) {
    const news = { timers: near.slice(start, start + MAX_TIMERS_PER_READ), laterAtMs };
    for (const peer of peers)
      vendors.ask(peer, NEWS, news).catch((error: unknown) => circle.note('Telling a wake service', error));
  }
}
