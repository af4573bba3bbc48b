import type { StreamPage } from '../../../core/journal/streams.ts';
import { FreeholdError } from '../../../core/node/errors.ts';

const MAX_STREAMS = 256;
const MAX_ANSWER_BYTES = 16 * 1024;

/** The SDK answers a health check on a stream of a run that does not exist. The last few are kept in memory. */
export class ProbeStreams {
  readonly #answers = new Map<string, Uint8Array>();

  static owns(runId: string): boolean {
    return runId.startsWith('wrun_hc_');
  }

  write(name: string, chunks: Uint8Array[]): Promise<boolean> {
    const answer = Buffer.concat(chunks);
    if (answer.length > MAX_ANSWER_BYTES) {
      throw new FreeholdError(
        'LIMIT_EXCEEDED',
        `The answer to a health check may have at most ${MAX_ANSWER_BYTES} bytes.`,
      );
    }
    this.#answers.set(name, new Uint8Array(answer));
    const [oldest = ''] = this.#answers.keys();
    if (this.#answers.size > MAX_STREAMS) this.#answers.delete(oldest);
    return Promise.resolve(true);
  }

  /** An answer is one chunk, so its stream was closed by writing it. */
  close(): Promise<void> {
    return Promise.resolve();
  }

  read(name: string, index: number): Promise<StreamPage> {
    const answer = this.#answers.get(name);
    const all = answer ? [answer] : [];
    return Promise.resolve({
      start: index,
      chunks: all.slice(index),
      length: all.length,
      closed: answer !== undefined,
    });
  }
}
