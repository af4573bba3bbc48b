import { takeSeat } from '../../../core/coordination/seat.ts';
import {
  AHEAD,
  type Listing,
  OVERDUE,
  type Outcome,
  RING,
  STANDING,
  type Stretch,
  wakeTerms,
} from '../../../core/coordination/wake/calls.ts';
import { randomBytes } from '../../../core/keys/cipher.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { encode } from '../../../core/protocol/codec.ts';
import { compareTimers, type Timer } from '../../../core/protocol/timer.ts';
import type { SignedReceipt } from '../../../core/protocol/wake-receipt.ts';
import { testNode } from '../../core/node/test-node.ts';
import { quietConfig } from '../../support/local-circle.ts';

/** A circle of one on real links, whose answers the test writes. By default it is honest, and serves what is rung. */
export async function paperCustomer() {
  const node = await testNode();
  const { circle, vendors } = await takeSeat(node, 'executor', quietConfig());
  const executor = circle.keyPair.publicKey;
  let peer = '';
  const customer = {
    node,
    circle,
    vendors,
    id: toHex(circle.id),
    timers: [] as Timer[],
    rings: [] as (Timer & { atMs: number })[],
    set(...times: number[]) {
      customer.timers = [
        ...customer.timers,
        ...times.map((dueAtMs) => ({ dueAtMs, handle: randomBytes(16) })),
      ].sort(compareTimers);
    },
    list({ after, untilMs, limit }: Stretch): Listing {
      const later = customer.timers.filter((timer) => !after || compareTimers(timer, after) > 0);
      const timers = later.filter(({ dueAtMs }) => dueAtMs <= untilMs).slice(0, limit);
      return {
        timers: timers.map((timer) => ({ ...timer, executor })),
        laterAtMs: later[timers.length]?.dueAtMs ?? null,
        pending: customer.timers.length,
        fault: null,
      };
    },
    answer(timer: Timer): Outcome {
      customer.timers = customer.timers.filter((each) => compareTimers(each, timer) !== 0);
      return { type: 'countersigned' };
    },
    receipt: null as SignedReceipt | null,
    /** Returns why the service refuses, if it does. */
    async hire(url: string, { webhook, terms }: { webhook?: string; terms?: Uint8Array } = {}) {
      terms ??= encode(wakeTerms, {
        graceMs: 250,
        webhook: webhook ? { url: webhook, secret: randomBytes(32) } : null,
      });
      const offer = { role: 'wake' as const, name: 'acme', ca: null, vendor: null, urls: [url], terms };
      const [contact] = await vendors.reach(
        await vendors.engagements.engage({ ...offer, expiresAtMs: Date.now() + 600_000 }),
      );
      peer = contact!.peer ?? '';
      return contact!.problem;
    },
    standing: () => vendors.ask(peer, STANDING, {}),
    get peer() {
      return peer;
    },
  };
  for (const call of [AHEAD, OVERDUE]) vendors.serve(call, (stretch) => customer.list(stretch));
  vendors.serve(RING, (timers) => {
    customer.rings.push(...timers.map((timer) => ({ ...timer, atMs: Date.now() })));
    return { outcomes: timers.map((timer) => customer.answer(timer)), receipt: customer.receipt };
  });
  return customer;
}
