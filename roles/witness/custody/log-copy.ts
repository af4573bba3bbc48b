import type { Copies } from '../../../core/journal/copies.ts';
import { type Disk, padded } from '../../../core/journal/disk.ts';
import type { Table } from '../../../core/journal/tables.ts';
import { toUtf8 } from '../../../core/protocol/bytes.ts';
import { versioned } from '../../../core/protocol/codec.ts';
import { digest } from '../../../core/protocol/hash.ts';
import { signedHead, type SignedHead } from '../../../core/protocol/head.ts';
import { isPageFull } from '../../../core/protocol/page.ts';
import { type KeyPair, keyPairFromSeed } from '../../../core/protocol/signature.ts';
import type { Finals, Ledger } from '../finals.ts';

/**
 * The final blocks of the coordination log as an ordinary core, which a custodian can hold and be audited on. Every
 * witness derives the same key and has the same blocks, so the custodian keeps one copy. One that began from a
 * recap has a core of its own, which begins there.
 */
export class LogCopy {
  readonly #ledger: Ledger;
  readonly #finals: Finals;
  readonly #copies: Copies;
  readonly #admission: Uint8Array;
  readonly #row: Table<SignedHead>;
  head: SignedHead | null = null;
  #begun: { at: number; writer: KeyPair } | undefined;

  constructor(
    disk: Disk,
    copies: Copies,
    { ledger, finals }: { ledger: Ledger; finals: Finals },
    admission: Uint8Array,
  ) {
    this.#ledger = ledger;
    this.#finals = finals;
    this.#copies = copies;
    this.#admission = admission;
    this.#row = disk.table('catalogue/log', versioned('head of the log', 1, signedHead));
  }

  /** Calls must not overlap. */
  async extend(): Promise<void> {
    const first = this.#finals.skipped;
    if (this.#begun?.at !== first) {
      this.head = (await this.#row.get(padded(first))) ?? null;
      const writer = keyPairFromSeed(
        digest('core seed', this.#admission, toUtf8(`coordination log ${first}`)),
      );
      this.#begun = { at: first, writer };
    }
    const { writer } = this.#begun;
    for (const end = this.#ledger.finalLength; first + (this.head?.length ?? 0) < end;) {
      const blocks: Uint8Array[] = [];
      for (
        let index = first + (this.head?.length ?? 0), bytes = 0;
        index < end && !isPageFull(blocks.length, bytes);
        index++
      ) {
        const block = await this.#ledger.read(index);
        blocks.push(block);
        bytes += block.length;
      }
      await this.#copies.extend(writer, blocks, (head) => this.#row.put(padded(first), (this.head = head)));
    }
  }
}
