import type Hypercore from 'hypercore';
import { loadNodeKeys } from '../keys/identity.ts';
import { FreeholdError } from '../node/errors.ts';
import type { Node } from '../node/node.ts';
import { logEntry, type LogEntry, type LogProof } from '../protocol/attestation-log.ts';
import { sameBytes } from '../protocol/bytes.ts';
import { encode } from '../protocol/codec.ts';
import type { SignedHead } from '../protocol/head.ts';
import type { Inclusion } from '../protocol/inclusion.ts';
import type { KeyPair } from '../protocol/signature.ts';
import { cover, type Subtree } from '../protocol/tree.ts';
import { BLOCK_DEADLINE_MS, readBlocks, readHead, readSubtree } from './blocks.ts';
import { Store } from './store.ts';

/** A public Hypercore in a data directory of its own, signed with that directory's key. */
export class AttestationLog {
  readonly #store: Store;
  readonly #core: Hypercore;
  readonly #keyPair: KeyPair;

  private constructor(store: Store, core: Hypercore, keyPair: KeyPair) {
    this.#store = store;
    this.#core = core;
    this.#keyPair = keyPair;
  }

  /** It closes with the node. */
  static async open(node: Node): Promise<AttestationLog> {
    const { keyPair, storeKey } = await loadNodeKeys(node.data);
    const store = await Store.open(node, storeKey);
    const core = await store.openCore({ signer: keyPair.publicKey }, null);
    node.onClose(() => core.close());
    return new AttestationLog(store, core, keyPair);
  }

  get key(): Uint8Array {
    return this.#core.key;
  }

  get length(): number {
    return this.#core.length;
  }

  /** Resolves with its index, once it is on disk. */
  async append(entry: LogEntry): Promise<number> {
    await this.#store.append(this.#core, [encode(logEntry, entry)], this.#keyPair);
    return this.length - 1;
  }

  blocks(start = 0, end = this.length): AsyncGenerator<Uint8Array> {
    return readBlocks(this.#core, start, end);
  }

  head(): Promise<SignedHead | null> {
    return readHead(this.#core);
  }

  /** With `earlier`, it also shows that the log has only grown since that head. */
  async prove(index: number, earlier?: SignedHead): Promise<LogProof> {
    const head = await this.head();
    if (!head || index >= head.length)
      throw new FreeholdError('ENTITY_NOT_FOUND', `The log has ${this.length} entries, counted from 0.`);
    const isOurs =
      !earlier ||
      (sameBytes(earlier.signer, head.signer) &&
        earlier.length <= head.length &&
        sameBytes(await this.#core.treeHash(earlier.length), earlier.treeHash));
    if (!isOurs)
      throw new FreeholdError('EVIDENCE_INVALID', 'The earlier proof is not of this log as it now stands.');
    const around = async (start: number, end: number): Promise<Inclusion> => ({
      before: await this.#covering(0, start),
      after: await this.#covering(end, head.length),
    });
    return {
      head,
      index,
      block: await this.#core.get(index, { timeout: BLOCK_DEADLINE_MS, raw: true }),
      inclusion: await around(index, index + 1),
      since: earlier ? { head: earlier, consistency: await around(earlier.length, earlier.length) } : null,
    };
  }

  #covering(start: number, end: number): Promise<Subtree[]> {
    return Promise.all([...cover(start, end)].map(([first, width]) => readSubtree(this.#core, first, width)));
  }
}
