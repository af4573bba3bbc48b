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
  type Stretch,
  wakeTerms,
} from '../../core/coordination/wake/calls.ts';
import { Desk, serviceOf } from '../../core/coordination/wake/desk.ts';
import type { Disk } from '../../core/journal/disk.ts';
import { Horizons, type Reading } from '../../core/journal/horizon/horizons.ts';
import { Store } from '../../core/journal/store.ts';
import { systemClock } from '../../core/node/clock.ts';
import { openNode } from '../../core/node/node.ts';
import { solitude } from '../../core/node/solitude.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { encode } from '../../core/protocol/codec.ts';
import { LIVENESS_PROFILES } from '../../core/protocol/liveness.ts';
import { circleOf } from '../../core/protocol/roster.ts';
import { keyPairFromSeed } from '../../core/protocol/signature.ts';
import { compareTimers, HANDLE_BYTES, justBefore, type Timer } from '../../core/protocol/timer.ts';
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

/** For the tallies. A hundred customers would each write to a disk of their own, and not take the service's cores. */
const NO_DISK: Disk = {
  table: () => ({
    get: () => Promise.resolve(undefined),
    scan: () => Promise.resolve([]),
    put: () => undefined,
    delete: () => undefined,
    compact: () => Promise.resolve(),
  }),
  sync: () => Promise.resolve(),
};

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
  const parts = {
    id: circleOf(keyPair.publicKey),
    keyPair,
    peers: solitude(toHex(keyPair.publicKey)),
    disk,
    clock: systemClock,
    log: node.log,
  };
  const roster = firstRoster(keyPair, { name: 'executor', party: 'main' }, null);
  const circle = await Circle.open(parts, roster);
  const vendors = new Vendors(node, circle, await Engagements.open(circle), 'private');
  const [horizons, tallies] = [
    await Horizons.open(disk),
    await Tallies.open(await Circle.open({ ...parts, disk: NO_DISK }, roster)),
  ];
  // Deleting each timer would take the two cores from the service, so the last that was rung stands for all before it.
  let served: Timer = justBefore(0);
  const read = ({ after, ...rest }: Stretch): Promise<Reading> =>
    horizons.read({ ...rest, after: after && compareTimers(after, served) > 0 ? after : served });

  const desk = new Desk(vendors, circle);
  desk.serveListing(AHEAD, read);
  desk.serveListing(OVERDUE, read);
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
      const fresh = timers.filter((timer) => compareTimers(timer, served) > 0);
      const wakes = fresh.map((timer) => ({
        ...timer,
        latenessMs: Math.max(0, atMs - timer.dueAtMs),
        after: 'nobody' as const,
      }));
      for (const wake of wakes) {
        served = wake;
        rung.push({ dueAtMs: wake.dueAtMs, atMs });
        tallies.add(serviceOf(from), tallyOf(wake));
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
