import { statfs } from 'node:fs/promises';
import { EventEmitter } from 'node:events';
import type { Logger } from 'pino';
import { codeOf, FreeholdError, messageOf } from './errors.ts';

const DISK_CHECK_MS = 1000;
const MEGABYTE = 1024 * 1024;

/**
 * Whether this node can keep what it is given. Low disk space passes by itself. A failed write does not:
 * what the disk holds is then unknown, so nothing more is acknowledged until a restart has read it back.
 */
export class Health extends EventEmitter<{ change: [] }> {
  /** As last seen. */
  freeBytes = NaN;
  readonly #log: Logger;
  #failure: FreeholdError | undefined;
  #shortage: FreeholdError | undefined;
  #timer: NodeJS.Timeout | undefined;

  constructor(log: Logger) {
    super();
    this.#log = log;
  }

  get problem(): FreeholdError | undefined {
    return this.#failure ?? this.#shortage;
  }

  /** For new work. Work under way may still use the reserve, to record effects that have happened. */
  assertRoom(): void {
    if (this.problem) throw this.problem;
  }

  assertIntact(): void {
    if (this.#failure) throw this.#failure;
  }

  /** Records a failed write, and returns the error for its callers. */
  fail(cause: unknown): FreeholdError {
    if (!this.#failure) {
      // RocksDB says only "Batch was not applied", and keeps the reason underneath.
      const reason = (cause instanceof Error && cause.cause) || cause;
      const full = codeOf(reason) === 'ENOSPC' || /no space left|quota exceeded/i.test(messageOf(reason));
      const advice = full
        ? 'Free some space, then restart the node.'
        : 'Check the disk, then restart the node.';
      const message = `A write failed: ${messageOf(reason)}. ${advice}`;
      this.#failure = new FreeholdError(full ? 'DISK_FULL' : 'STORAGE_FAILED', message, { cause });
      this.#report(this.#failure);
    }
    return this.#failure;
  }

  async watchDisk(path: string, minFreeMb: number): Promise<void> {
    const check = async (): Promise<void> => {
      const disk = await statfs(path).catch(() => undefined);
      if (!disk) return;
      this.freeBytes = disk.bavail * disk.bsize;
      const isShort = this.freeBytes < minFreeMb * MEGABYTE;
      if (isShort === (this.#shortage !== undefined)) return;
      const message = `The disk of ${path} has under ${minFreeMb} MB free. Work resumes when it has more.`;
      this.#shortage = isShort ? new FreeholdError('DISK_FULL', message) : undefined;
      this.#report(this.#shortage);
    };
    await check();
    this.#timer = setInterval(() => void check(), DISK_CHECK_MS).unref();
  }

  close(): void {
    clearInterval(this.#timer);
  }

  #report(problem: FreeholdError | undefined): void {
    if (problem) this.#log.error({ code: problem.code }, problem.message);
    else this.#log.info('The disk has room again.');
    this.emit('change');
  }
}
