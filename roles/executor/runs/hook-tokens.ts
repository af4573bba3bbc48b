import { EventEmitter } from 'node:events';
import type { Scan, Table, Tables } from '../../../core/journal/tables.ts';
import { codeOf } from '../../../core/node/errors.ts';
import { toHex, toUtf8 } from '../../../core/protocol/bytes.ts';
import { type Infer, struct, versioned } from '../../../core/protocol/codec.ts';
import { keyedDigest } from '../../../core/protocol/hash.ts';
import { correlationId } from '../../../core/protocol/intent.ts';
import { runId } from '../../../core/protocol/manifest.ts';
import type { OpenRun, OpenRuns } from './open-runs.ts';
import type { HookView } from '../../../core/journal/run-view.ts';

/** The newest rows of a token are looked at first, and released ones are deleted as they are met. */
const MAX_CANDIDATES = 64;

const hookRow = versioned('hook row', 1, struct({ runId, hookId: correlationId }));
export type HookRow = Infer<typeof hookRow>;

export interface Holder {
  run: OpenRun;
  hook: HookView;
}

/**
 * Finds the hooks of the runs led here, by token and by id. Rows are written ahead of the journal and deleted
 * behind it, so they may be too many but never too few, and each is checked against the journal before it is believed.
 */
export class HookTokens extends EventEmitter<{ released: [Holder] }> {
  readonly #runs: OpenRuns;
  readonly #key: Uint8Array;
  readonly #byToken: Table<HookRow>;
  readonly #byId: Table<HookRow>;

  constructor(tables: Tables, runs: OpenRuns, hookKey: Uint8Array) {
    super();
    this.#runs = runs;
    this.#key = hookKey;
    this.#byToken = tables.table('index/hook-token', hookRow);
    this.#byId = tables.table('index/hook-id', hookRow);
  }

  hash(token: string): Uint8Array {
    return keyedDigest('hook token', this.#key, toUtf8(token));
  }

  /** Call in the tick that appends the hook's entry. */
  add({ run, hook }: Holder): void {
    const row = { runId: run.id, hookId: hook.open.op.id };
    this.#byToken.put(tokenRowKey(hook, row), row);
    this.#byId.put(idRowKey(row), row);
  }

  /** Call once the token's release is durable. */
  remove({ run, hook }: Holder): void {
    const row = { runId: run.id, hookId: hook.open.op.id };
    this.#byToken.delete(tokenRowKey(hook, row));
    this.#byId.delete(idRowKey(row));
    this.emit('released', { run, hook });
  }

  async withHolder<T>(tokenHash: Uint8Array, task: (holder: Holder | undefined) => Promise<T>): Promise<T> {
    const rows = await this.#byToken.scan({
      prefix: `${toHex(tokenHash)} `,
      reverse: true,
      limit: MAX_CANDIDATES,
    });
    return this.withFirstHolder(
      rows.map(({ value }) => value),
      task,
    );
  }

  async withHook<T>(hookId: string, task: (holder: Holder | undefined) => Promise<T>): Promise<T> {
    const rows = await this.#byId.scan({ prefix: `${hookId} `, limit: MAX_CANDIDATES });
    return this.withFirstHolder(
      rows.map(({ value }) => value),
      task,
    );
  }

  /** Candidates in the order of their ids, which is that of their runs' creation. */
  candidates(scan: Scan): Promise<{ key: string; value: HookRow }[]> {
    return this.#byId.scan(scan);
  }

  /** Lends `task` the first candidate that holds its token here. What it is told, either way, is durable. */
  async withFirstHolder<T>(rows: HookRow[], task: (holder: Holder | undefined) => Promise<T>): Promise<T> {
    for (const row of rows) {
      const run = await this.#runs.acquire(row.runId).catch((error: unknown) => {
        if (codeOf(error) !== 'NOT_LEADER') throw error;
      });
      if (!run) continue;
      try {
        const holder = run.journal.isLed ? await this.#holderIn(run, row) : undefined;
        if (holder) return await task(holder);
      } finally {
        this.#runs.release(run);
      }
    }
    return task(undefined);
  }

  /** For a hook that a claim points to, whether or not it has a row. */
  async withHolderOf<T>(row: HookRow, task: (holder: Holder | undefined) => Promise<T>): Promise<T> {
    const run = await this.#runs.acquire(row.runId);
    try {
      return await task(run && (await this.#holderIn(run, row)));
    } finally {
      if (run) this.#runs.release(run);
    }
  }

  async #holderIn(run: OpenRun, { hookId }: HookRow): Promise<Holder | undefined> {
    const hook = run.view.hooks.get(hookId);
    const holds = hook && run.view.holdsToken(hook, Date.now());
    await run.journal.durable();
    if (holds) return { run, hook };
    if (hook) this.remove({ run, hook });
    return undefined;
  }
}

const idRowKey = (row: HookRow): string => `${row.hookId} ${row.runId}`;

/** Sorted by time, so that a hook that took a retained token by force is met before the one it took it from. */
function tokenRowKey({ open }: HookView, row: HookRow): string {
  return `${toHex(open.op.tokenHash)} ${String(open.at.physicalMs).padStart(16, '0')} ${idRowKey(row)}`;
}
