import type { World } from '@workflow/world';
import { type Call, MAX_CHUNKS_PER_WRITE, MAX_PAGE_ITEMS, MAX_WAIT_MS } from './calls.ts';

const DEFAULT_PAGE_CHUNKS = 100;
const encoder = new TextEncoder();

/** A view of a larger buffer would take the whole buffer along to another thread. */
function ownBytes(chunk: string | Uint8Array): Uint8Array<ArrayBuffer> {
  return typeof chunk === 'string' ? encoder.encode(chunk) : new Uint8Array(chunk);
}

export function createStreams(call: Call): World['streams'] {
  const peek = (
    runId: string,
    name: string,
    index: number,
    limit: number,
  ): ReturnType<typeof call<'streams.read'>> =>
    call('streams.read', { runId, name, index, limit, waitMs: 0 });

  async function writeMulti(runId: string, name: string, chunks: (string | Uint8Array)[]): Promise<void> {
    for (let from = 0; from < chunks.length; from += MAX_CHUNKS_PER_WRITE) {
      await call('streams.write', {
        runId,
        name,
        chunks: chunks.slice(from, from + MAX_CHUNKS_PER_WRITE).map(ownBytes),
      });
    }
  }

  /** Reads a page only when its reader wants more, so a slow reader holds one page at most. */
  async function get(runId: string, name: string, startIndex = 0): Promise<ReadableStream<Uint8Array>> {
    let index = startIndex < 0 ? (await peek(runId, name, startIndex, 0)).start : startIndex;
    const cancelled = new AbortController();
    async function pull(controller: ReadableStreamDefaultController<Uint8Array>): Promise<void> {
      for (;;) {
        const params = { runId, name, index, limit: MAX_PAGE_ITEMS, waitMs: MAX_WAIT_MS };
        const { chunks, length, closed } = await call('streams.read', params, cancelled.signal);
        if (cancelled.signal.aborted) return;
        for (const chunk of chunks) controller.enqueue(chunk);
        index += chunks.length;
        if (closed && index >= length) return controller.close();
        if (chunks.length > 0) return;
      }
    }
    return new ReadableStream({ pull, cancel: () => cancelled.abort() }, { highWaterMark: 0 });
  }

  return {
    write: (runId, name, chunk) => writeMulti(runId, name, [chunk]),
    writeMulti,
    close: (runId, name) => call('streams.close', { runId, name }),
    get,
    list: (runId) => call('streams.list', { runId }),
    async getChunks(runId, name, { cursor, limit = DEFAULT_PAGE_CHUNKS } = {}) {
      const page = await peek(runId, name, Number(cursor ?? 0), Math.min(limit, MAX_PAGE_ITEMS));
      const next = page.start + page.chunks.length;
      const hasMore = next < page.length;
      const data = page.chunks.map((chunk, offset) => ({ index: page.start + offset, data: chunk }));
      return { data, cursor: hasMore ? String(next) : null, hasMore, done: page.closed && !hasMore };
    },
    async getInfo(runId, name) {
      const { length, closed } = await peek(runId, name, 0, 0);
      return { tailIndex: length - 1, done: closed };
    },
  };
}
