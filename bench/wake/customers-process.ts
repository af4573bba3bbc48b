// Circles of one, many to a process. Each has the executor's own links, horizon, tallies and receipts, and no runs.
import { randomBytes } from 'node:crypto';
import { Circle } from '../../core/coordination/circle.ts';
import { firstRoster } from '../../core/coordination/joining.ts';
import { Engagements } from '../../core/coordination/vendors/engagements.ts';
import { Vendors } from '../../core/coordination/vendors/vendors.ts';
import {
  AHEAD,
  type Outcome,
  OVERDUE,
  RECEIPTS,
  RING,
  wakeTerms,
} from '../../core/coordination/wake/calls.ts';
import { Desk, serviceOf } from '../../core/coordination/wake/desk.ts';
import type { Disk } from '../../core/journal/disk.ts';
import { Horizons } from '../../core/journal/horizon/horizons.ts';
import { Store } from '../../core/journal/store.ts';
import { systemClock } from '../../core/node/clock.ts';
import { openNode } from '../../core/node/node.ts';
import { solitude } from '../../core/node/solitude.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { encode } from '../../core/protocol/codec.ts';
import { LIVENESS_PROFILES } from '../../core/protocol/liveness.ts';
import { circleOf } from '../../core/protocol/roster.ts';
import { keyPairFromSeed } from '../../core/protocol/signature.ts';
import { HANDLE_BYTES, nameOfTimer, type Timer } from '../../core/protocol/timer.ts';
import { tallyOf } from '../../core/protocol/wake-receipt.ts';
import { Tallies } from '../../roles/executor/wake/tallies.ts';

export type Order =
  | { type: 'hire'; url: string }
  /** For each customer, so many timers spread evenly over a stretch of time. */
  | { type: 'set'; count: number; fromMs: number; untilMs: number }
  | { type: 'report' };

export interface Rung {
  dueAtMs: number;
  atMs: number;
}

const CLEAR_EVERY_MS = 2000;

const [data = '', count] = process.argv.slice(2);
const node = await openNode(data, { log_level: 'error', min_free_mb: 0 }, 'customers');
const store = await Store.open(node, randomBytes(32));
const rung: Rung[] = [];

async function openCustomer(
  index: number,
): Promise<{ hire(url: string): Promise<unknown>; set(timers: Timer[]): Promise<void> }> {
  const disk: Disk = {
    table: (name, codec) => store.table(`${index}/${name}`, codec),
    sync: () => store.sync(),
  };
  const keyPair = keyPairFromSeed(randomBytes(32));
  const circle = await Circle.open(
    {
      id: circleOf(keyPair.publicKey),
      keyPair,
      peers: solitude(toHex(keyPair.publicKey)),
      disk,
      clock: systemClock,
      log: node.log,
    },
    firstRoster(keyPair, 'executor', 'executor', null),
  );
  const vendors = new Vendors(node, circle, await Engagements.open(circle), 'private');
  const [horizons, tallies] = [await Horizons.open(disk), await Tallies.open(circle)];
  const served = new Map<string, Timer>();

  const desk = new Desk(vendors, circle);
  desk.serveListing(AHEAD, (stretch) => horizons.read(stretch));
  desk.serveListing(OVERDUE, (stretch) => horizons.read(stretch));
  desk.serve(
    RECEIPTS,
    () => 0,
    (firstDay, from) => tallies.receiptsFor(serviceOf(from), firstDay),
  );
  desk.serve(
    RING,
    (timers) => timers.length,
    async (timers, from) => {
      const atMs = Date.now();
      const fresh = timers.filter((timer) => !served.has(nameOfTimer(timer)));
      const wakes = fresh.map((timer) => ({
        ...timer,
        latenessMs: Math.max(0, atMs - timer.dueAtMs),
        after: 'nobody' as const,
      }));
      for (const wake of wakes) {
        served.set(nameOfTimer(wake), wake);
        rung.push({ dueAtMs: wake.dueAtMs, atMs });
        tallies.add(serviceOf(from), tallyOf(wake));
        spent.push(wake);
      }
      const outcomes = timers.map((timer): Outcome => ({
        type: fresh.includes(timer) ? 'countersigned' : 'repeated',
      }));
      return {
        outcomes,
        receipt: wakes.length > 0 ? await tallies.countersign(serviceOf(from), wakes) : null,
      };
    },
  );
  const spent: Timer[] = [];
  const clear = (): Promise<void> =>
    horizons.write(
      circle.self,
      spent.splice(0).map((timer) => ({ timer, isSet: false })),
    );
  setTimeout(() => circle.repeat('Clearing timers', CLEAR_EVERY_MS, clear), Math.random() * CLEAR_EVERY_MS);

  const terms = encode(wakeTerms, { graceMs: LIVENESS_PROFILES.standard.graceMs, webhook: null });
  return {
    hire: (url) =>
      vendors.engagements.engage({
        role: 'wake',
        name: 'bench',
        urls: [url],
        ca: null,
        vendor: null,
        terms,
        expiresAtMs: Date.now() + 3_600_000,
      }),
    set: (timers) =>
      horizons.write(
        circle.self,
        timers.map((timer) => ({ timer, isSet: true })),
      ),
  };
}

const customers = await Promise.all(Array.from({ length: Number(count) }, (_, index) => openCustomer(index)));

async function obey(order: Order): Promise<Rung[]> {
  for (const customer of customers) {
    if (order.type === 'hire') await customer.hire(order.url);
    if (order.type !== 'set') continue;
    const [stepMs, handles] = [
      (order.untilMs - order.fromMs) / order.count,
      randomBytes(order.count * HANDLE_BYTES),
    ];
    await customer.set(
      Array.from({ length: order.count }, (_, index) => ({
        dueAtMs: Math.floor(order.fromMs + (index + Math.random()) * stepMs),
        handle: handles.subarray(index * HANDLE_BYTES, (index + 1) * HANDLE_BYTES),
      })),
    );
    await store.sync();
  }
  return order.type === 'report' ? rung.splice(0) : [];
}

process.on('message', (order: Order) => void obey(order).then((answer) => process.send?.(answer)));
process.on('disconnect', () => process.exit());
process.send?.([]);
