import { journalSigner, streamSigner } from '../keys/run-keys.ts';
import { sameBytes } from '../protocol/bytes.ts';
import { type Dossier, type Keyring, tenureIn, type Track, WARRANT } from '../protocol/dossier.ts';
import type { EpochId } from '../protocol/epoch.ts';
import { coreKeyOf, type SignedHead } from '../protocol/head.ts';
import type { Page } from '../protocol/page.ts';
import type { ClosedEpoch } from './archive.ts';
import type { StoredCore } from './custody.ts';
import type { WriterParts } from './epoch-writer.ts';
import type { KeyStore } from './key-store.ts';
import { type OwnCore, storedCore } from './pages.ts';
import type { Scan } from './tables.ts';

/**
 * The runs that this node leads, as a witness would be shown them. It is for a reader in this process while the
 * circle has no witness to follow, and so gives out only what is on disk, and no key that extends anything.
 */
export class OwnRuns {
  readonly #parts: WriterParts;
  readonly #keys: KeyStore;

  constructor(parts: WriterParts, keys: KeyStore) {
    this.#parts = parts;
    this.#keys = keys;
  }

  ids(scan: Scan): Promise<string[]> {
    return this.#parts.archive.ids(scan);
  }

  /** `listener` is told when a core has grown on disk, when keys have been destroyed, and of a checkpoint. */
  watch(listener: (runId: string, core?: StoredCore) => void): void {
    this.#parts.outbox.on('stored', listener);
    this.#parts.archive.on('change', (now, before) => {
      if (now.checkpoint !== (before?.checkpoint ?? null)) listener(now.signed.header.runId);
    });
  }

  /** Without tracks. Wrapping is slow, so it returns the keyring that the caller `has` while that is good. */
  async dossierOf(runId: string, has: Keyring | null | undefined): Promise<Dossier | undefined> {
    const { archive, keyholder, keyPair } = this.#parts;
    const dossier = await archive.get(runId);
    const id = dossier && tenureIn(dossier).id;
    const keys = id && (await this.#keys.forWriting(id));
    if (!keys) return undefined;
    const isGood = has?.keys.epoch.epoch === id.epoch && has.keys.erased === (keys[0]?.payloads === null);
    return { ...dossier, tracks: [], keyring: isGood ? has : keyholder.wrap(keys, id, keyPair) };
  }

  hasExpired(runId: string): Promise<boolean> {
    return this.#parts.archive.hasExpired(runId);
  }

  warrantFor(epoch: EpochId, signer: Uint8Array): Track['warrant'] {
    if (sameBytes(coreKeyOf(signer), epoch.coreKey)) return null;
    return WARRANT.sign({ epoch, signer }, this.#parts.keyPair);
  }

  /** A run that this node adopted has closed epochs. */
  closedEpoch(runId: string, epoch: number): Promise<ClosedEpoch | undefined> {
    return this.#parts.archive.closedEpoch(runId, epoch);
  }

  closedPage(head: SignedHead, start: number): Promise<Page | undefined> {
    return this.#parts.archive.copies.page(head, start);
  }

  /** Every core of the epoch. */
  async coresOf(epoch: EpochId): Promise<StoredCore[]> {
    const { store } = this.#parts;
    const { structure, writer } = (await this.#keys.forWriting(epoch))?.at(-1) ?? {};
    if (!structure || !writer) return [];
    const measure = (own: OwnCore): Promise<StoredCore> =>
      store.borrowCore({ signer: own.writer.publicKey }, structure, ({ length }) =>
        storedCore(store, own, length),
      );
    const cores = [await measure({ kind: 'journal', writer: journalSigner(writer), structure })];
    for (const { stream, ...core } of await this.#parts.cores.of(epoch.runId))
      if (stream !== null && core.epoch === epoch.epoch)
        cores.push(await measure({ kind: 'stream', writer: streamSigner(writer, stream), structure }));
    // A core shows a block before it is synced.
    await store.sync();
    return cores;
  }
}
