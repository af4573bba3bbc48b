import { existsSync } from 'node:fs';
import { appendFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { z } from 'zod';
import type { Link } from '../../../core/keys/chain.ts';
import { isoOf } from '../../../core/node/dates.ts';
import { syncDirectory } from '../../../core/node/durable-file.ts';
import { FreeholdError, messageOf } from '../../../core/node/errors.ts';
import { readText } from '../../../core/node/user-text.ts';
import { watchFiles, type Watching } from '../watched-file.ts';

const MAX_FILE_BYTES = 64 * 1024 * 1024;
/** Whoever may pass a grant on can make and revoke any number, and must leave the owner room. */
const MAX_BY_OTHERS = 100_000;

const entry = z.object({ format: z.literal(1), grant: z.string().regex(/^[0-9a-f]{32}$/) });

/** The expiry tells an operator when the line may go. */
export const revocationLine = ({ id, expiresAtMs }: Link): string =>
  JSON.stringify({ format: 1, grant: id, expiresAt: isoOf(expiresAtMs) });

/** The grants that no longer count, one to a line of a file that several gateways may share. */
export class Revocations {
  readonly #path: string;
  #revoked = new Set<string>();
  /** While the list cannot be read, any grant may be on it. */
  #problem: FreeholdError | undefined;
  #reload: () => Promise<void> = () => Promise.resolve();

  private constructor(path: string) {
    this.#path = path;
  }

  static async open(path: string, watching: Watching): Promise<Revocations> {
    if (!existsSync(path))
      throw new FreeholdError(
        'CONFIG_INVALID',
        `The list of revoked grants, ${path}, is missing. Bring it from the gateway that this one replaces, or create it empty.`,
      );
    const revocations = new Revocations(path);
    revocations.#reload = await watchFiles([path], watching, () => revocations.#load());
    return revocations;
  }

  get problem(): FreeholdError | undefined {
    return this.#problem;
  }

  has({ id }: Link): boolean {
    if (this.#problem) throw this.#problem;
    return this.#revoked.has(id);
  }

  /** Resolves once it is on disk, and in force. */
  async add(link: Link, isByOwner: boolean): Promise<void> {
    if (!isByOwner && this.#revoked.size >= MAX_BY_OTHERS)
      throw new FreeholdError(
        'LIMIT_EXCEEDED',
        'So many grants are revoked that only an owner may add another.',
      );
    try {
      // An editor may have left the last line without its end.
      await appendFile(this.#path, `\n${revocationLine(link)}\n`, { flush: true });
      await syncDirectory(dirname(this.#path));
    } catch (error) {
      throw new FreeholdError(
        'FILE_UNWRITABLE',
        `The gateway cannot add to its list of revoked grants: ${messageOf(error)}.`,
      );
    }
    await this.#reload();
  }

  async #load(): Promise<void> {
    try {
      const lines = (await readText(this.#path, MAX_FILE_BYTES)).split('\n');
      this.#revoked = new Set(
        lines.flatMap((line, index) => (line.trim() ? [this.#read(line, index + 1)] : [])),
      );
      this.#problem = undefined;
    } catch (error) {
      this.#problem = new FreeholdError(
        'STORAGE_FAILED',
        'The gateway cannot read its list of revoked grants.',
      );
      throw error;
    }
  }

  #read(line: string, number: number): string {
    try {
      return entry.parse(JSON.parse(line)).grant;
    } catch {
      throw new FreeholdError(
        'CONFIG_INVALID',
        `${this.#path}:${number}: this is not a revocation of format 1. Mend or remove the line.`,
      );
    }
  }
}
