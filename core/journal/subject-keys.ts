import { FreeholdError } from '../node/errors.ts';
import { KeyedLock } from '../node/keyed-lock.ts';
import { Rounds } from '../node/rounds.ts';
import { sameBytes, toHex } from '../protocol/bytes.ts';
import { type Infer, struct, text, uint, versioned } from '../protocol/codec.ts';
import type { CertifiedRoster } from '../protocol/roster.ts';
import type { KeyPair } from '../protocol/signature.ts';
import {
  DESTROYED,
  type KeyName,
  mergeSubjectKey,
  subjectKey,
  type SubjectKey,
} from '../protocol/subject-key.ts';
import { type Disk, padded, rowsOf } from './disk.ts';
import type { Table } from './tables.ts';

/** A subject gets a key for each executor that meets it at once, for each generation, and after each erasure. */
const MAX_KEYS_PER_SUBJECT = 256;
const KEYS_PER_PAGE = 256;

const filed = struct({ key: subjectKey, change: uint });
const rowOf = ({ subject, id }: KeyName): string => `${toHex(subject)} ${toHex(id)}`;

export interface SubjectKeyParts {
  disk: Disk;
  /** Signs that a key has been destroyed here. */
  keyPair: KeyPair;
  /** Resolves once no file of the store has a value that was overwritten before. */
  retireLog(): Promise<void>;
  rosters(): CertifiedRoster[];
  /** Whether a signature of this key is worth keeping. */
  isHolder(key: Uint8Array): boolean;
}

/** One holder's wraps of the keys to data subjects. They are in no log, so they can be destroyed. */
export class SubjectKeys {
  readonly #parts: SubjectKeyParts;
  readonly #keys: Table<Infer<typeof filed>>;
  /** Rows by the number of their last change. */
  readonly #changes: Table<string>;
  /** The keys that are erased, and that this holder has not signed for. */
  readonly #unsigned: Table<object>;
  readonly #merging = new KeyedLock();
  readonly #destroying = new Rounds(() => this.#destroy());
  #mayOwe = true;
  lastChange = 0;

  private constructor(parts: SubjectKeyParts) {
    this.#parts = parts;
    this.#keys = parts.disk.table('subjects/keys', filed);
    this.#changes = parts.disk.table('subjects/changes', versioned('change', 1, text(80)));
    this.#unsigned = parts.disk.table('subjects/unsigned', versioned('mark', 1, struct({})));
  }

  static async open(parts: SubjectKeyParts): Promise<SubjectKeys> {
    const keys = new SubjectKeys(parts);
    const [last] = await keys.#changes.scan({ reverse: true, limit: 1 });
    keys.lastChange = Number(last?.key ?? 0);
    return keys;
  }

  async of(subject: Uint8Array): Promise<SubjectKey[]> {
    const rows = await this.#keys.scan({ prefix: `${toHex(subject)} `, limit: MAX_KEYS_PER_SUBJECT });
    return rows.map(({ value }) => value.key);
  }

  /** The keys that have changed since, as they are now and on disk. */
  async after(change: number): Promise<{ keys: SubjectKey[]; change: number }> {
    if (change >= this.lastChange) return { keys: [], change };
    const rows = await this.#changes.scan({ after: padded(change), limit: KEYS_PER_PAGE });
    const found = await Promise.all(rows.map(({ value }) => this.#keys.get(value)));
    await this.sync();
    return { keys: found.flatMap((row) => row?.key ?? []), change: Number(rows.at(-1)?.key ?? change) };
  }

  /** Durable after the disk's next sync. */
  async merge(shown: SubjectKey[]): Promise<void> {
    await Promise.all(
      shown.map((each) => this.#merging.run(toHex(each.subject), () => this.#mergeOne(each))),
    );
  }

  sync(): Promise<void> {
    return this.#parts.disk.sync();
  }

  /** Resolves once every erased wrap has left this disk, and this holder has signed that. */
  destroyErased(): Promise<void> {
    return this.#mayOwe ? this.#destroying.request() : this.#destroying.latest;
  }

  async #mergeOne(shown: SubjectKey): Promise<void> {
    const { keyPair } = this.#parts;
    const isSelf = (key: Uint8Array): boolean => sameBytes(key, keyPair.publicKey);
    const row = rowOf(shown);
    const held = await this.#keys.get(row);
    const mayConfirm = (key: Uint8Array): boolean => isSelf(key) || this.#parts.isHolder(key);
    const key = mergeSubjectKey(held?.key, shown, this.#parts.rosters(), mayConfirm);
    if (key === held?.key) return;
    if (!held && (await this.of(shown.subject)).length === MAX_KEYS_PER_SUBJECT)
      throw new FreeholdError(
        'LIMIT_EXCEEDED',
        `A subject has at most ${MAX_KEYS_PER_SUBJECT} keys in its life.`,
      );
    const change = ++this.lastChange;
    this.#keys.put(row, { key, change });
    this.#changes.put(padded(change), row);
    if (held) this.#changes.delete(padded(held.change));
    // Even if it has signed before: a restored backup brings the wrap back.
    if (key.order && !held?.key.order) {
      this.#unsigned.put(row, {});
      this.#mayOwe = true;
    }
  }

  async #destroy(): Promise<void> {
    const { keyPair } = this.#parts;
    this.#mayOwe = false;
    try {
      const rows = [];
      for await (const { key } of rowsOf(this.#unsigned)) rows.push(key);
      if (rows.length === 0) return;
      await this.#parts.retireLog();
      await this.#keys.compact();
      for (const row of rows) {
        const { key } = (await this.#keys.get(row)) as Infer<typeof filed>;
        const destroyedBy = [{ signer: keyPair.publicKey, signature: DESTROYED.sign(key, keyPair) }];
        await this.merge([{ ...key, destroyedBy }]);
        this.#unsigned.delete(row);
      }
      await this.sync();
    } catch (error) {
      this.#mayOwe = true;
      throw error;
    }
  }
}
