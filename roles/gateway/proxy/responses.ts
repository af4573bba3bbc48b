import { randomUUID } from 'node:crypto';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { padded } from '../../../core/journal/disk.ts';
import type { Store } from '../../../core/journal/store.ts';
import type { Table } from '../../../core/journal/tables.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import {
  bytes,
  type Infer,
  list,
  optional,
  struct,
  text,
  uint,
  versioned,
} from '../../../core/protocol/codec.ts';
import { hash32 } from '../../../core/protocol/hash.ts';
import { Recording } from './recording.ts';
import { type Answer, WHOLE_BODY_BYTES } from './upstream.ts';

const SWEEP_ROWS = 1024;
/** What a row costs beside its body. */
const ROW_BYTES = 512;

const part = bytes(WHOLE_BODY_BYTES);
const stored = versioned(
  'stored response',
  1,
  struct({
    /** Of the request that it answers. */
    fingerprint: hash32,
    status: uint,
    headers: list(struct({ name: text(65_536), value: text(65_536) }), 16_384),
    /** A long body begins with parts in rows of their own. */
    parts: optional(struct({ id: text(64), count: uint })),
    rest: part,
  }),
);
type Stored = Infer<typeof stored>;

/** Keyed by how many bytes were stored before, so the oldest is first and two keys give the size between them. */
const receipt = versioned(
  'stored rows',
  1,
  struct({ atMs: uint, bytes: uint, responses: list(text(512), 65_536), parts: list(text(128), 65_536) }),
);
type Receipt = Infer<typeof receipt>;

export interface Window {
  maxAgeMs: number;
  maxBytes: number;
}

/** The answers to effects, for a bounded time and in bounded room. Losing one can cause a doubt, but never a repeat. */
export class Responses {
  readonly #store: Store;
  readonly #window: Window;
  readonly #responses: Table<Stored>;
  readonly #parts: Table<Uint8Array>;
  readonly #receipts: Table<Receipt>;
  #storedBytes = 0;
  /** For the rows of this turn of the event loop. */
  #pending: Receipt | undefined;
  #isDirty = false;
  #turn: Promise<void> | undefined;

  private constructor(store: Store, window: Window) {
    this.#store = store;
    this.#window = window;
    this.#responses = store.table('responses', stored);
    this.#parts = store.table('response-parts', versioned('part of a response', 1, part));
    this.#receipts = store.table('response-receipts', receipt);
  }

  static async open(store: Store, window: Window): Promise<Responses> {
    const responses = new Responses(store, window);
    const [last] = await responses.#receipts.scan({ reverse: true, limit: 1 });
    responses.#storedBytes = last ? Number(last.key) + last.value.bytes : 0;
    return responses;
  }

  async find(effect: string): Promise<{ fingerprint: Uint8Array; answer: Answer } | undefined> {
    // Each request comes in an event of its own, and only reads that are made together share a batch.
    await (this.#turn ??= nextTurn().finally(() => (this.#turn = undefined)));
    const found = await this.#responses.get(effect);
    if (!found) return undefined;
    const { fingerprint, status, headers, parts, rest } = found;
    // The first part is the first to go.
    if (parts && !(await this.#parts.get(`${parts.id} 0`))) return undefined;
    return {
      fingerprint,
      answer: { status, headers, body: parts ? this.#replay(parts, rest) : Buffer.from(rest) },
    };
  }

  /** For a body that streams, `kept` settles once `find` would find it. It may be read meanwhile, at any pace or never. */
  keep(
    effect: string,
    fingerprint: Uint8Array,
    { body, ...head }: Answer,
  ): { answer: Answer; kept?: Promise<void> } {
    const finish = (parts: Stored['parts'], rest: Buffer): void => {
      this.#note(rest.length).responses.push(effect);
      this.#responses.put(effect, { ...head, fingerprint, parts, rest });
    };
    if (Buffer.isBuffer(body)) {
      finish(null, body);
      return { answer: { ...head, body } };
    }
    const id = randomUUID();
    const recording = new Recording(body, WHOLE_BODY_BYTES, {
      put: (index, content) => {
        this.#note(content.length).parts.push(`${id} ${index}`);
        this.#parts.put(`${id} ${index}`, content);
        return this.#store.tables.written();
      },
      get: (index) => this.#partOf(id, index),
      finish: (count, rest) => finish(count > 0 ? { id, count } : null, rest),
    });
    return { answer: { ...head, body: recording.follow() }, kept: recording.done };
  }

  /** Drops what has left the window, and syncs what has entered it. */
  async sweep(nowMs = Date.now()): Promise<void> {
    const { maxAgeMs, maxBytes } = this.#window;
    if (this.#isDirty) {
      this.#isDirty = false;
      await this.#store.sync();
    }
    for (let limit = 1; ; limit = SWEEP_ROWS) {
      const spent = (await this.#receipts.scan({ limit })).filter(
        ({ key, value }) => value.atMs + maxAgeMs <= nowMs || this.#storedBytes - Number(key) > maxBytes,
      );
      for (const { key, value } of spent) {
        for (const effect of value.responses) this.#responses.delete(effect);
        for (const name of value.parts) this.#parts.delete(name);
        this.#receipts.delete(key);
      }
      if (spent.length < limit) return;
    }
  }

  #note(size: number): Receipt {
    if (!this.#pending) {
      const opened: Receipt = (this.#pending = { atMs: Date.now(), bytes: 0, responses: [], parts: [] });
      setImmediate(() => {
        this.#pending = undefined;
        this.#receipts.put(padded(this.#storedBytes), opened);
        this.#storedBytes += opened.bytes;
      });
    }
    this.#isDirty = true;
    this.#pending.bytes += size + ROW_BYTES;
    return this.#pending;
  }

  async #partOf(id: string, index: number): Promise<Buffer> {
    const found = await this.#parts.get(`${id} ${index}`);
    if (found) return Buffer.from(found);
    throw new FreeholdError('UPSTREAM_FAILED', 'The stored answer left the window while it was being read.');
  }

  async *#replay({ id, count }: { id: string; count: number }, rest: Uint8Array): AsyncGenerator<Buffer> {
    for (let index = 0; index < count; index++) yield await this.#partOf(id, index);
    yield Buffer.from(rest);
  }
}
