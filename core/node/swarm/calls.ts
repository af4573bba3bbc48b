import { joinBytes, toUtf8 } from '../../protocol/bytes.ts';
import { FreeholdError } from '../errors.ts';
import { MAX_PEER_MESSAGE_BYTES, type PeerId } from '../peers.ts';
import { CHUNK_BYTES, type Drop, type FrameOf, MAX_REFUSAL_BYTES } from './frames.ts';
import type { Wire } from './wire.ts';

/** In each direction, with one peer. */
export const MAX_CALLS_IN_FLIGHT = 4096;
const MAX_SERVING_BYTES = 64 * 1024 * 1024;
const MAX_SHORTENED_MESSAGE_LENGTH = 1000;

export const unreachable = (peer: PeerId, why: string): FreeholdError =>
  new FreeholdError('PEER_UNREACHABLE', `Peer ${peer.slice(0, 8)} ${why}.`);

export const tooLarge = (): FreeholdError =>
  new FreeholdError(
    'LIMIT_EXCEEDED',
    `A message between peers may have at most ${MAX_PEER_MESSAGE_BYTES} bytes.`,
  );

export interface CallParts {
  self: PeerId;
  peer: PeerId;
  wire: Wire;
  drop: Drop;
  /** Never throws, and resolves with no more than a message can hold. */
  answer(method: string, request: Uint8Array): Promise<Uint8Array>;
}

interface Pending {
  resolve(answer: Uint8Array): void;
  reject(error: FreeholdError): void;
  timer: NodeJS.Timeout;
}

/** The leading chunks of one message. */
class Parts {
  #chunks: Uint8Array[] = [];
  #size = 0;

  /** False if the chunk is not a full one, or the message has grown too long. It cannot be completed then. */
  add(chunk: Uint8Array): boolean {
    const isValid = chunk.length === CHUNK_BYTES && this.#size + chunk.length < MAX_PEER_MESSAGE_BYTES;
    if (isValid) this.#chunks.push(chunk);
    this.#size = isValid ? this.#size + chunk.length : Infinity;
    return isValid;
  }

  complete({ size, bytes }: { size: number; bytes: Uint8Array }): Uint8Array | undefined {
    if (size === bytes.length) return bytes;
    const whole = this.#size + bytes.length === size ? joinBytes(...this.#chunks, bytes) : undefined;
    this.#chunks = [];
    this.#size = 0;
    return whole;
  }
}

/** Requests and answers on one connection, in both directions. */
export class Calls {
  readonly #parts: CallParts;
  readonly #pending = new Map<number, Pending>();
  readonly #partial = { request: new Parts(), answer: new Parts() };
  readonly #serving = { calls: 0, bytes: 0 };
  #nextId = 0;

  constructor(parts: CallParts) {
    this.#parts = parts;
  }

  call(method: string, request: Uint8Array, deadlineMs: number): Promise<Uint8Array> {
    const { peer, wire } = this.#parts;
    if (this.#pending.size >= MAX_CALLS_IN_FLIGHT || !wire.hasRoomFor(request.length))
      return Promise.reject(unreachable(peer, 'has too many calls waiting for it'));
    return new Promise((resolve, reject) => {
      const id = this.#nextId++;
      const expire = (): void =>
        this.#take(id)?.reject(unreachable(peer, `did not answer ${method} within ${deadlineMs} ms`));
      this.#pending.set(id, { resolve, reject, timer: setTimeout(expire, deadlineMs) });
      const bytes = this.#sendParts('request', request);
      wire.send('requests', { type: 'request', id, method, size: request.length, bytes });
    });
  }

  receive(frame: FrameOf<'part' | 'request' | 'answer' | 'refusal'>): void {
    const { drop } = this.#parts;
    if (frame.type === 'part') {
      if (!this.#partial[frame.of].add(frame.bytes)) drop('OVERSIZED');
      return;
    }
    const outcome =
      frame.type === 'refusal' ? errorIn(frame.body) : this.#partial[frame.type].complete(frame);
    if (!outcome) return drop('ENCODING_INVALID');
    if (frame.type === 'request') return this.#serve(frame.id, frame.method, outcome as Uint8Array);
    if (frame.id >= this.#nextId) return drop('UNSOLICITED');
    // An answer that comes after its deadline finds nobody waiting, which is no fault of the peer.
    const pending = this.#take(frame.id);
    if (outcome instanceof FreeholdError) pending?.reject(outcome);
    else pending?.resolve(outcome);
  }

  close(): void {
    for (const id of this.#pending.keys()) this.#take(id)?.reject(unreachable(this.#parts.peer, 'has gone'));
  }

  #take(id: number): Pending | undefined {
    const pending = this.#pending.get(id);
    this.#pending.delete(id);
    clearTimeout(pending?.timer);
    return pending;
  }

  #serve(id: number, method: string, request: Uint8Array): void {
    const { self, wire, drop } = this.#parts;
    const serving = this.#serving;
    const refuse = (error: unknown): void => wire.send('brief', { type: 'refusal', id, body: bodyOf(error) });
    const reply = (answer: Uint8Array): void => {
      if (!wire.hasRoomFor(answer.length)) return refuse(unreachable(self, 'has too many answers to send'));
      const bytes = this.#sendParts('answer', answer);
      const lane = answer.length > CHUNK_BYTES ? 'answers' : 'brief';
      wire.send(lane, { type: 'answer', id, size: answer.length, bytes });
    };
    if (serving.calls >= MAX_CALLS_IN_FLIGHT || serving.bytes + request.length > MAX_SERVING_BYTES) {
      drop('OVERLOADED');
      return refuse(unreachable(self, 'is serving too many calls'));
    }
    serving.calls++;
    serving.bytes += request.length;
    void this.#parts
      .answer(method, request)
      .then(reply, refuse)
      .finally(() => {
        serving.calls--;
        serving.bytes -= request.length;
      });
  }

  /** Queues all chunks but the last, which it returns. */
  #sendParts(of: 'request' | 'answer', message: Uint8Array): Uint8Array {
    let rest = message;
    for (; rest.length > CHUNK_BYTES; rest = rest.subarray(CHUNK_BYTES))
      this.#parts.wire.send(`${of}s`, { type: 'part', of, bytes: rest.subarray(0, CHUNK_BYTES) });
    return rest;
  }
}

function bodyOf(error: unknown): string {
  const body = FreeholdError.from(error).toBody();
  const whole = JSON.stringify(body);
  if (toUtf8(whole).length <= MAX_REFUSAL_BYTES) return whole;
  return JSON.stringify({ code: body.code, message: body.message.slice(0, MAX_SHORTENED_MESSAGE_LENGTH) });
}

function errorIn(body: string): FreeholdError | undefined {
  try {
    return FreeholdError.fromBody(JSON.parse(body));
  } catch {
    return undefined;
  }
}
