import type { Copies } from '../../../core/journal/copies.ts';
import type { Disk } from '../../../core/journal/disk.ts';
import type { Table } from '../../../core/journal/tables.ts';
import { toUtf8 } from '../../../core/protocol/bytes.ts';
import { versioned } from '../../../core/protocol/codec.ts';
import { digest } from '../../../core/protocol/hash.ts';
import { signedHead, type SignedHead } from '../../../core/protocol/head.ts';
import { isPageFull } from '../../../core/protocol/page.ts';
import { type KeyPair, keyPairFromSeed } from '../../../core/protocol/signature.ts';
import type { Ledger } from '../finals.ts';

const HEAD = 'head';

/**
 * The final blocks of the coordination log as an ordinary core, which a custodian can hold and be audited on. Every
 * witness derives the same key and has the same blocks, so the custodian keeps one copy.
 */
export class LogCopy {
  readonly #ledger: Ledger;
  readonly #copies: Copies;
  readonly #writer: KeyPair;
  readonly #row: Table<SignedHead>;
  head: SignedHead | null = null;
  #isFresh = true;

  constructor(disk: Disk, copies: Copies, ledger: Ledger, admission: Uint8Array) {
    this.#ledger = ledger;
    this.#copies = copies;
    this.#writer = keyPairFromSeed(digest('core seed', admission, toUtf8('coordination log')));
    this.#row = disk.table('catalogue/log', versioned('head of the log', 1, signedHead));
  }

  /** Returns the head if it is news. Calls must not overlap. */
  async extend(): Promise<SignedHead | null> {
    const before = this.head;
    if (this.#isFresh) this.head = (await this.#row.get(HEAD)) ?? null;
    this.#isFresh = false;
    for (const end = this.#ledger.finalLength; (this.head?.length ?? 0) < end;) {
      const blocks: Uint8Array[] = [];
      for (
        let index = this.head?.length ?? 0, bytes = 0;
        index < end && !isPageFull(blocks.length, bytes);
        index++
      ) {
        const block = await this.#ledger.read(index);
        blocks.push(block);
        bytes += block.length;
      }
      await this.#copies.extend(this.#writer, blocks, (head) => this.#row.put(HEAD, (this.head = head)));
    }
    return this.head === before ? null : this.head;
  }
}
