// Calls between a circle's members and its vendors. A role declares its own, beside the code that makes them.
import type { Clock } from '../../node/clock.ts';
import type { PeerId, Peers } from '../../node/peers.ts';
import { type Codec, decode, encode, list, struct, text } from '../../protocol/codec.ts';
import { MAX_ENGAGEMENTS, signedEngagements, type VendorRole } from '../../protocol/engagement.ts';
import { hash32 } from '../../protocol/hash.ts';
import { ProtocolError } from '../../protocol/protocol-error.ts';
import { rosterChain } from '../../protocol/roster.ts';
import { Batches, type RosterGossip } from '../batches.ts';
import { type AskOptions, CALL_DEADLINE_MS } from '../circle.ts';

export const VENDOR_LINK_PATH = '/.well-known/freehold/link';
export const MAX_REFUSAL_LENGTH = 300;

export interface Call<Q, A> {
  method: string;
  request: Codec<Q>;
  answer: Codec<A>;
}

/** A member answers it only for a vendor with a live engagement in this role. */
export interface VendorCall<Q, A> extends Call<Q, A> {
  role: VendorRole;
}

/** A member's first call, repeated on every change. The answer names the engagements that the vendor turns down. */
export const INTRODUCE = {
  method: 'introduce',
  request: struct({ circle: hash32, rosters: rosterChain, engagements: signedEngagements }),
  answer: list(struct({ name: text(128), reason: text(4 * MAX_REFUSAL_LENGTH) }), MAX_ENGAGEMENTS),
};

/** Made by whichever side finds that the other knows more. */
export const ROSTERS = { method: 'rosters', request: struct({}), answer: rosterChain };

/** Typed and batched calls, as both ends of a vendor's links make them. */
export class Exchange {
  readonly #peers: Peers;
  readonly #batches: Batches;

  constructor(peers: Peers, clock: Clock, rosters: RosterGossip) {
    this.#peers = peers;
    this.#batches = new Batches(peers, clock, rosters);
  }

  async ask<Q, A>(to: PeerId, call: Call<Q, A>, request: Q, options: AskOptions = {}): Promise<A> {
    const { deadlineMs = CALL_DEADLINE_MS, isAlone = false } = options;
    const route = { to, method: call.method, deadlineMs, isAlone };
    const answer = await this.#batches.call(route, encode(call.request, request));
    try {
      return decode(call.answer, answer);
    } catch (error) {
      if (error instanceof ProtocolError) this.#peers.dropped(to, error.code);
      throw error;
    }
  }

  /** `identify` throws for a peer that may not make the call, before its request is read. */
  serve<Q, A, Caller>(
    call: Call<Q, A>,
    identify: (peer: PeerId) => Caller,
    handler: (request: Q, from: Caller) => Promise<A> | A,
  ): void {
    this.#batches.serve(call.method, async (peer, encoded) => {
      const caller = identify(peer);
      return encode(call.answer, await handler(decode(call.request, encoded), caller));
    });
  }
}
