// New code on old runs. It is the gate that a successor passes, put to every commitment and not only to the last.
import { buildApp, findApp } from '../../core/engine/build/build-app.ts';
import { type Bundle, unpackBundle } from '../../core/engine/bundle.ts';
import { BundleWorker } from '../../core/engine/worker/bundle-worker.ts';
import { CALLS, type Method } from '../../core/engine/world/calls.ts';
import { Sealer } from '../../core/journal/sealer.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { validate } from '../../core/node/http.ts';
import { createLog } from '../../core/node/node.ts';
import type { Handler } from '../../core/node/rpc.ts';
import { sameBytes } from '../../core/protocol/bytes.ts';
import { BLANK_HASH } from '../../core/protocol/checkpoint/capsule.ts';
import type { Entry } from '../../core/protocol/entry.ts';
import { Rehearsals } from '../../roles/executor/gate/rehearsals.ts';
import type { Divergence } from '../../roles/executor/gate/verdict.ts';
import type { Recording } from './recording.ts';

/** Each costs a replay of all before it. Of a longer run, so many are tried at either end. */
const COMMITMENTS_AT_EACH_END = 128;

export interface Verdict {
  runId: string;
  replays: boolean;
  /** How many of the run's commitments were tried. The calls of the others are checked for their order alone. */
  tried: number;
  commitments: number;
  divergence: Divergence | null;
}

/** The arguments of its calls may be gone. */
const isPruned = (entry: Entry | undefined): boolean =>
  entry?.op.type === 'transcript.commit' && sameBytes(entry.op.stateHash, BLANK_HASH);

const noEffects = (): Promise<never> =>
  Promise.reject(new FreeholdError('DELIVERY_FENCED', 'A replay has no effects.'));

/** An app's build in a worker whose every write is refused, so that no step runs. */
export class Trial {
  readonly #bundle: Bundle;
  readonly #rehearsals: Rehearsals;
  readonly #worker: Promise<BundleWorker>;

  private constructor(bundle: Bundle) {
    this.#bundle = bundle;
    this.#rehearsals = new Rehearsals({
      hosts: { deliver: async (_code, delivery) => (await this.#worker).deliver(delivery) },
    });
    const handler: Handler = (method, params) => {
      const rehearsal = this.#rehearsals.get((params as { delivery?: string }).delivery);
      if (!rehearsal || !Object.hasOwn(CALLS, method)) return noEffects();
      return rehearsal.answer(method, validate(CALLS[method as Method], params));
    };
    const load = { bundle, deploymentId: 'replay', webhookPort: 0 };
    this.#worker = BundleWorker.start(load, handler, createLog('replay', 'error'));
  }

  static async of(app: string): Promise<Trial> {
    const trial = new Trial(unpackBundle((await buildApp(await findApp(app))).packed));
    await trial.#worker;
    return trial;
  }

  /** For the entries before `length`. */
  async judge({ row, entries: all, opener }: Recording, length: number): Promise<Verdict> {
    const { runId, workflowId } = row;
    if (!opener.keys[0]?.payloads)
      throw new FreeholdError(
        'KEY_UNAVAILABLE',
        `The payloads of ${runId} are sealed or erased, and a replay needs them. Ask an executor, or export with --with-payloads.`,
      );
    const entries = all.slice(0, length);
    const starts = entries.flatMap(({ op }, position) => (op.type === 'transcript.commit' ? [position] : []));
    const verdict = (tried: number, divergence: Divergence | null): Verdict => ({
      runId,
      replays: divergence === null,
      tried,
      commitments: starts.length,
      divergence,
    });
    if (!this.#bundle.workflows.includes(workflowId))
      return verdict(0, { position: 0, reason: `The app has no ${workflowId}.` });

    const { manifest } = (all[0] as Entry<'run.start'>).op;
    const sealer = new Sealer(runId, opener.keys, {
      get: (infohash) => opener.blob(infohash),
      put: noEffects,
    });
    const { vm } = manifest.body;
    // A commitment's calls end where the next begins, or with the journal.
    const ends = starts
      .flatMap((start, at) => (isPruned(entries[start]) ? [] : [starts[at + 1] ?? entries.length]))
      .filter((_, at, { length }) => at < COMMITMENTS_AT_EACH_END || at >= length - COMMITMENTS_AT_EACH_END);
    for (const [at, end] of ends.entries()) {
      const divergence = await this.#rehearsals.check(
        { manifest, sealer, entries: entries.slice(0, end) },
        vm,
      );
      if (divergence)
        return verdict(at + 1, {
          ...divergence,
          reason: divergence.reason.replace(/(T|t)his engine/, '$1he new code'),
        });
    }
    return verdict(ends.length, null);
  }

  async close(): Promise<void> {
    await (await this.#worker).stop();
  }
}
