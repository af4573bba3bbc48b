import { stat } from 'node:fs/promises';
import { messageOf } from '../../core/node/errors.ts';
import type { Logger } from '../../core/node/node.ts';
import { Rounds } from '../../core/node/rounds.ts';

const POLL_MS = 500;

export interface Watching {
  log: Pick<Logger, 'warn'>;
  closing: AbortSignal;
}

/**
 * Calls `load` now, and again whenever one of the files has changed. It polls, since secrets are often replaced by
 * moving a link or live on a network mount. Only the first failure is thrown. Returns the function that looks at once.
 */
export async function watchFiles(
  paths: string[],
  { log, closing }: Watching,
  load: () => Promise<void>,
): Promise<() => Promise<void>> {
  const stampOf = (path: string): Promise<string> =>
    stat(path).then(({ ino, size, mtimeMs, ctimeMs }) => [ino, size, mtimeMs, ctimeMs].join(), messageOf);
  const stamps = async (): Promise<string> => (await Promise.all(paths.map(stampOf))).join();
  let loaded = await stamps();
  let complaint: string | undefined;
  await load();
  const looks = new Rounds(async () => {
    const now = await stamps();
    if (now === loaded && !complaint) return;
    loaded = now;
    try {
      await load();
      complaint = undefined;
    } catch (error) {
      if (complaint !== messageOf(error)) log.warn({ files: paths }, (complaint = messageOf(error)));
    }
  });
  const timer = setInterval(() => void looks.request(), POLL_MS).unref();
  closing.addEventListener('abort', () => clearInterval(timer));
  return () => looks.request();
}
