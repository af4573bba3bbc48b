import type { Params } from '../../../core/engine/world/calls.ts';
import type { StreamPage, Streams } from '../../../core/journal/streams.ts';
import { codeOf } from '../../../core/node/errors.ts';
import type { Node } from '../../../core/node/node.ts';
import { Notices } from '../../../core/node/notices.ts';
import type { OpenRuns } from './open-runs.ts';
import { ProbeStreams } from './probe-streams.ts';

/** A stream among `start()`'s arguments begins to flow before its run has been created. */
const CREATION_DEADLINE_MS = 10_000;
const CREATION_POLL_MS = 10;

type StreamSet = Pick<Streams, 'write' | 'close' | 'read'>;

/** The World's streams. A reader that waits for more holds no journal open. */
export class RunStreams {
  readonly #node: Node;
  readonly #runs: OpenRuns;
  readonly #probes = new ProbeStreams();
  readonly #notices = new Notices();

  constructor(node: Node, runs: OpenRuns) {
    this.#node = node;
    this.#runs = runs;
  }

  async write({ runId, name, chunks }: Params<'streams.write'>): Promise<void> {
    this.#node.health.assertRoom();
    // A step that closed its stream and is then repeated after a crash must not fail for it.
    if (!(await this.#change(runId, name, (streams) => streams.write(name, chunks)))) {
      this.#node.log.warn(
        { runId, chunks: chunks.length },
        'Chunks were written to a closed stream, and dropped.',
      );
    }
  }

  close({ runId, name }: Params<'streams.close'>): Promise<void> {
    return this.#change(runId, name, (streams) => streams.close(name));
  }

  async read(
    { runId, name, index, limit, waitMs }: Params<'streams.read'>,
    signal: AbortSignal,
  ): Promise<StreamPage> {
    const look = (): Promise<StreamPage> => this.#use(runId, (streams) => streams.read(name, index, limit));
    if (waitMs === 0) return look();
    const watch = this.#notices.watch(`${runId} ${name}`, waitMs, signal);
    try {
      const page = await look();
      if (page.chunks.length > 0 || page.closed) return page;
      await watch.done;
      return signal.aborted ? page : await look();
    } finally {
      watch.stop();
    }
  }

  async #change<T>(runId: string, name: string, change: (streams: StreamSet) => Promise<T>): Promise<T> {
    for (const deadline = performance.now() + CREATION_DEADLINE_MS; ;) {
      try {
        const result = await this.#use(runId, change);
        this.#notices.notify(`${runId} ${name}`);
        return result;
      } catch (error) {
        if (codeOf(error) !== 'RUN_NOT_FOUND' || performance.now() > deadline) throw error;
        await new Promise((resolve) => setTimeout(resolve, CREATION_POLL_MS));
      }
    }
  }

  #use<T>(runId: string, task: (streams: StreamSet) => Promise<T>): Promise<T> {
    return ProbeStreams.owns(runId)
      ? task(this.#probes)
      : this.#runs.use(runId, ({ streams }) => task(streams));
  }
}
