import type { Duplex } from 'node:stream';
import { ProtocolError } from '../../protocol/protocol-error.ts';
import { FreeholdError } from '../errors.ts';
import type { Logger } from '../node.ts';
import { MAX_PEER_MESSAGE_BYTES, type PeerHandler, type PeerId } from '../peers.ts';
import { tooLarge, unreachable } from './calls.ts';

/** What this process offers its peers, and itself: methods to call and purposes for tunnels. */
export class Services {
  readonly methods = new Map<string, PeerHandler>();
  readonly purposes = new Map<string, (from: PeerId, tunnel: Duplex) => void>();
  readonly #self: PeerId;
  readonly #log: Logger;
  readonly #dropped: (from: PeerId, reason: string) => void;

  constructor(self: PeerId, log: Logger, dropped: (from: PeerId, reason: string) => void) {
    this.#self = self;
    this.#log = log;
    this.#dropped = dropped;
  }

  async answer(from: PeerId, method: string, request: Uint8Array): Promise<Uint8Array> {
    const handler = this.methods.get(method);
    // A process connects before all its parts have started, so this may pass like any other absence.
    if (!handler) throw unreachable(this.#self, `does not serve ${method}`);
    try {
      const answer = await handler(from, request);
      if (answer.length > MAX_PEER_MESSAGE_BYTES) throw tooLarge();
      return answer;
    } catch (thrown) {
      if (thrown instanceof ProtocolError) this.#dropped(from, thrown.code);
      const error = FreeholdError.from(thrown);
      if (error.code === 'INTERNAL') this.#log.error({ err: thrown, method }, 'Serving a peer failed.');
      throw error;
    }
  }

  answerSelf(method: string, request: Uint8Array, deadlineMs: number): Promise<Uint8Array> {
    return new Promise((resolve, reject) => {
      const expire = (): void =>
        reject(unreachable(this.#self, `did not answer ${method} within ${deadlineMs} ms`));
      const timer = setTimeout(expire, deadlineMs);
      // As with any other peer, the handler does not run inside its caller.
      void Promise.resolve()
        .then(() => this.answer(this.#self, method, request))
        .then(resolve, reject)
        .finally(() => clearTimeout(timer));
    });
  }

  offer(from: PeerId, purpose: string, tunnel: Duplex): void {
    const handler = this.purposes.get(purpose);
    try {
      if (handler) handler(from, tunnel);
      else tunnel.destroy();
    } catch (error) {
      tunnel.destroy();
      if (FreeholdError.from(error).code === 'INTERNAL')
        this.#log.error({ err: error, purpose }, 'Accepting a tunnel failed.');
    }
  }
}
