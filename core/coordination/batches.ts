// The calls that one tick makes to one peer travel as one message, and so share its fsync.
import type { Clock } from '../node/clock.ts';
import { type ErrorBody, FreeholdError } from '../node/errors.ts';
import { MAX_PEER_MESSAGE_BYTES, type PeerId, type Peers } from '../node/peers.ts';
import {
  bytes,
  decode,
  encode,
  type Infer,
  list,
  struct,
  text,
  uint,
  union,
  versioned,
} from '../protocol/codec.ts';
import { ProtocolError } from '../protocol/protocol-error.ts';

const MAX_BATCH_CALLS = 128;
const BATCH_BYTES = 2 * 1024 * 1024;
const MAX_ITEM_BYTES = MAX_PEER_MESSAGE_BYTES - BATCH_BYTES - 256 * 1024;
const MAX_REASON_LENGTH = 300;

const item = bytes(MAX_ITEM_BYTES);
const outcome = union('outcome of a call', {
  answer: { item },
  error: { code: text(64), message: text(4 * MAX_REASON_LENGTH) },
  /** The answer did not fit this message. */
  again: {},
});
type Outcome = Infer<typeof outcome>;

/** Each side says how many rosters it knows, so that the one behind catches up first. */
const requests = versioned(
  'batch of calls',
  1,
  struct({ rosters: uint, items: list(item, MAX_BATCH_CALLS) }),
);
const outcomes = versioned(
  'batch of answers',
  1,
  struct({ rosters: uint, items: list(outcome, MAX_BATCH_CALLS) }),
);

interface Waiting {
  request: Uint8Array;
  resolve(answer: Uint8Array): void;
  reject(error: unknown): void;
}

export interface Route {
  to: PeerId;
  method: string;
  deadlineMs: number;
  /** For a call that may take long, and must not hold others up. */
  isAlone: boolean;
}

export interface RosterGossip {
  /** How many rosters this node knows of the peer's circle. */
  count(peer: PeerId): number;
  /** Called when a peer knows more. */
  catchUp(peer: PeerId, method: string): Promise<void>;
}

export class Batches {
  readonly #peers: Peers;
  readonly #clock: Clock;
  readonly #rosters: RosterGossip;
  readonly #open = new Map<string, { calls: Waiting[]; size: number }>();

  constructor(peers: Peers, clock: Clock, rosters: RosterGossip) {
    this.#peers = peers;
    this.#clock = clock;
    this.#rosters = rosters;
  }

  call(route: Route, request: Uint8Array): Promise<Uint8Array> {
    if (request.length > MAX_ITEM_BYTES) return Promise.reject(tooLarge());
    return new Promise((resolve, reject) => this.#enqueue(route, { request, resolve, reject }));
  }

  serve(method: string, handler: (from: PeerId, request: Uint8Array) => Promise<Uint8Array>): void {
    this.#peers.serve(method, async (from, message) => {
      const batch = decode(requests, message);
      if (batch.rosters > this.#rosters.count(from)) await this.#rosters.catchUp(from, method);
      const settled = await Promise.allSettled(batch.items.map((request) => handler(from, request)));
      let size = 0;
      const items = settled.map((result): Outcome => {
        if (result.status === 'rejected') return this.#refusal(from, result.reason);
        if (result.value.length > MAX_ITEM_BYTES) return this.#refusal(from, tooLarge());
        if (size > BATCH_BYTES) return { type: 'again' };
        size += result.value.length;
        return { type: 'answer', item: result.value };
      });
      return encode(outcomes, { rosters: this.#rosters.count(from), items });
    });
  }

  #refusal(from: PeerId, thrown: unknown): Outcome {
    const { code, message }: ErrorBody = FreeholdError.from(thrown);
    if (thrown instanceof ProtocolError || code === 'NOT_A_MEMBER') this.#peers.dropped(from, code);
    return { type: 'error', code, message: message.slice(0, MAX_REASON_LENGTH).toWellFormed() };
  }

  #enqueue(route: Route, call: Waiting): void {
    if (route.isAlone) return void this.#send(route, [call]);
    const name = `${route.to} ${route.method} ${route.deadlineMs}`;
    const batch = this.#open.get(name) ?? { calls: [], size: 0 };
    const flush = (): void => {
      if (this.#open.get(name) !== batch) return;
      this.#open.delete(name);
      void this.#send(route, batch.calls);
    };
    if (batch.calls.length === 0) this.#clock.after(0, flush);
    this.#open.set(name, batch);
    batch.calls.push(call);
    batch.size += call.request.length;
    if (batch.calls.length === MAX_BATCH_CALLS || batch.size >= BATCH_BYTES) flush();
  }

  async #send(route: Route, calls: Waiting[]): Promise<void> {
    const { to, method, deadlineMs } = route;
    try {
      const message = encode(requests, {
        rosters: this.#rosters.count(to),
        items: calls.map(({ request }) => request),
      });
      const answered = decode(outcomes, await this.#peers.call(to, method, message, deadlineMs));
      if (answered.items.length !== calls.length || answered.items[0]?.type === 'again')
        throw new ProtocolError('ENCODING_INVALID', 'The answers do not match the calls.');
      if (answered.rosters > this.#rosters.count(to)) await this.#rosters.catchUp(to, method);
      // Counted under an older roster, the answer could make up a majority that is one no longer.
      if (answered.rosters > this.#rosters.count(to) && method !== 'rosters')
        throw new FreeholdError('PEER_UNREACHABLE', 'The peer knows of a later roster, and did not send it.');
      for (const [index, call] of calls.entries()) {
        const result = answered.items[index];
        if (result?.type === 'answer') call.resolve(result.item);
        else if (result?.type === 'error') call.reject(FreeholdError.fromBody(result));
        else this.#enqueue(route, call);
      }
    } catch (error) {
      if (error instanceof ProtocolError) this.#peers.dropped(to, error.code);
      for (const call of calls) call.reject(error);
    }
  }
}

const tooLarge = (): FreeholdError =>
  new FreeholdError('LIMIT_EXCEEDED', `A message between members may have at most ${MAX_ITEM_BYTES} bytes.`);
