import { SingleBar } from 'cli-progress';

const megabytes = (bytes: number): string => (bytes / 1e6).toFixed(1);

export type Progress = (done: number, total: number) => void;

/** Lends `work` a bar on standard error, which shows only on a terminal and leaves nothing behind. */
export async function withProgress<T>(verb: string, work: (progress: Progress) => Promise<T>): Promise<T> {
  const bar = new SingleBar({
    format: `${verb} [{bar}] {percentage}% {value} of {total} MB`,
    formatValue: (value, _options, type): string =>
      type === 'value' || type === 'total' ? megabytes(value) : String(value),
    barsize: 30,
    clearOnComplete: true,
    // It would otherwise switch the terminal's wrapping off, and Ctrl-C would leave it so.
    linewrap: true,
  });
  let hasStarted = false;
  try {
    return await work((done, total) => {
      if (hasStarted) bar.update(done);
      else bar.start(total, done);
      hasStarted = true;
    });
  } finally {
    bar.stop();
  }
}

export async function* counted(
  content: AsyncIterable<Uint8Array>,
  total: number,
  progress: Progress,
): AsyncGenerator<Uint8Array> {
  let done = 0;
  for await (const chunk of content) {
    progress((done += chunk.length), total);
    yield chunk;
  }
}
