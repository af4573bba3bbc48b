import { z } from 'zod';
import { FreeholdError } from './errors.ts';

/** Calls that one side may have unanswered. More are refused. */
export const MAX_CALLS_IN_FLIGHT = 65_536;

const frameSchema = z.compile(
  z.discriminatedUnion('kind', [
    z.object({ kind: z.literal('call'), id: z.int(), method: z.string().max(64), params: z.unknown() }),
    z.object({ kind: z.literal('abort'), id: z.int() }),
    z.object({ kind: z.literal('result'), id: z.int(), value: z.unknown() }),
    z.object({ kind: z.literal('error'), id: z.int(), error: z.unknown() }),
  ]),
);
export type Frame = z.infer<typeof frameSchema>;

/** `signal` is a function, because most calls never need one and making it is not free. */
export type Handler = (method: string, params: unknown, signal: () => AbortSignal) => Promise<unknown>;

interface Pending {
  resolve(value: unknown): void;
  reject(error: unknown): void;
}

/** Calls in both directions over any channel that keeps messages whole and in order. */
export class RpcPeer {
  readonly #send: (frame: Frame) => void;
  readonly #handler: Handler;
  readonly #pending = new Map<number, Pending>();
  readonly #serving = new Map<number, { controller?: AbortController }>();
  #lastId = 0;
  #closedBy: FreeholdError | undefined;

  constructor(send: (frame: Frame) => void, handler: Handler) {
    this.#send = send;
    this.#handler = handler;
  }

  get isClosed(): boolean {
    return this.#closedBy !== undefined;
  }

  /** Aborting tells the callee to stop waiting. The call still ends with the callee's answer. */
  async call(method: string, params: unknown, signal?: AbortSignal): Promise<unknown> {
    if (this.#closedBy) throw this.#closedBy;
    const id = ++this.#lastId;
    const abort = (): void => this.#sendIfOpen({ kind: 'abort', id });
    try {
      return await new Promise((resolve, reject) => {
        this.#pending.set(id, { resolve, reject });
        this.#send({ kind: 'call', id, method, params });
        if (signal?.aborted) abort();
        else signal?.addEventListener('abort', abort);
      });
    } finally {
      this.#pending.delete(id);
      signal?.removeEventListener('abort', abort);
    }
  }

  /** False for a message that breaks the protocol, after which the channel should be closed. */
  receive(message: unknown): boolean {
    const { data: frame } = frameSchema.safeParse(message);
    if (this.#closedBy || !frame) return frame !== undefined;
    // Calls that shared an id would count as one against the limit, and only the last could be aborted.
    if (frame.kind === 'call' && this.#serving.has(frame.id)) return false;
    if (frame.kind === 'call') void this.#serve(frame.id, frame.method, frame.params);
    else if (frame.kind === 'abort') this.#abort(frame.id);
    else if (frame.kind === 'result') this.#pending.get(frame.id)?.resolve(frame.value);
    else this.#pending.get(frame.id)?.reject(FreeholdError.fromBody(frame.error));
    return true;
  }

  close(reason: FreeholdError): void {
    this.#closedBy ??= reason;
    for (const pending of this.#pending.values()) pending.reject(reason);
    for (const id of this.#serving.keys()) this.#abort(id);
  }

  async #serve(id: number, method: string, params: unknown): Promise<void> {
    const call: { controller?: AbortController } = {};
    try {
      if (this.#serving.size >= MAX_CALLS_IN_FLIGHT) {
        throw new FreeholdError(
          'EXECUTOR_BUSY',
          `One connection may have ${MAX_CALLS_IN_FLIGHT} calls in flight.`,
        );
      }
      this.#serving.set(id, call);
      const value = await this.#handler(
        method,
        params,
        () => (call.controller ??= new AbortController()).signal,
      );
      this.#sendIfOpen({ kind: 'result', id, value });
    } catch (error) {
      this.#sendIfOpen({ kind: 'error', id, error: FreeholdError.from(error).toBody() });
    } finally {
      this.#serving.delete(id);
    }
  }

  #abort(id: number): void {
    const call = this.#serving.get(id);
    if (call) (call.controller ??= new AbortController()).abort();
  }

  #sendIfOpen(frame: Frame): void {
    if (!this.#closedBy) this.#send(frame);
  }
}
