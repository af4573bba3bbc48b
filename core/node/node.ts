import { destination, type Logger, pino } from 'pino';
import { Registry } from 'prom-client';
import { toHex } from '../protocol/bytes.ts';
import type { NodeSettings } from './config.ts';
import { API_TOKEN, DataDirectory } from './data-directory.ts';
import { messageOf } from './errors.ts';
import { sampledGauge } from './gauge.ts';
import { Health } from './health.ts';

export type { Logger };

/** What every process has, whichever roles it plays. */
export interface Node {
  readonly name: string;
  readonly data: DataDirectory;
  readonly apiToken: string;
  readonly log: Logger;
  readonly metrics: Registry;
  readonly health: Health;
  /** Aborts when shutdown begins. */
  readonly closing: AbortSignal;
  /** Parts close in the reverse of the order in which they were added. */
  onClose(close: () => Promise<void> | void): void;
  close(): Promise<void>;
}

export function createLog(name: string, level: NodeSettings['log_level']): Logger {
  return pino(
    {
      level,
      base: { node: name, pid: process.pid },
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label: string) => ({ level: label }) },
    },
    // A log that cannot be written, on a full disk for one, must not end the process.
    destination({ fd: 2, sync: true }).on('error', () => undefined),
  );
}

export async function openNode(path: string, settings: NodeSettings, defaultName: string): Promise<Node> {
  const name = settings.name ?? defaultName;
  const log = createLog(name, settings.log_level);
  const data = await DataDirectory.open(path);
  const health = new Health(log);
  const metrics = new Registry();
  const shutdown = new AbortController();
  const parts: (() => Promise<void> | void)[] = [() => data.close(), () => health.close()];
  let closed: Promise<void> | undefined;

  async function closeParts(): Promise<void> {
    shutdown.abort();
    for (const close of parts.reverse()) {
      try {
        await close();
      } catch (error) {
        log.error({ reason: messageOf(error) }, 'A part did not close cleanly.');
      }
    }
  }

  const isReady = (): number => (health.problem || shutdown.signal.aborted ? 0 : 1);
  sampledGauge(metrics, 'freehold_ready', '1 while the node accepts new work.', isReady);
  sampledGauge(
    metrics,
    'freehold_disk_free_bytes',
    'Room on the disk of the data directory.',
    () => health.freeBytes,
  );

  try {
    await health.watchDisk(path, settings.min_free_mb);
    return {
      name,
      data,
      apiToken: toHex(await data.secret(API_TOKEN)),
      log,
      metrics,
      health,
      closing: shutdown.signal,
      onClose: (close) => void parts.push(close),
      close: () => (closed ??= closeParts()),
    };
  } catch (error) {
    await closeParts();
    throw error;
  }
}
