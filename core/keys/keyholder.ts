import { sorted } from '../protocol/codec.ts';
import { KEYRING, type Keyring } from '../protocol/dossier.ts';
import type { EpochId } from '../protocol/epoch.ts';
import type { KeyPair } from '../protocol/signature.ts';
import { derive, KeyReader, type ReaderSecret } from './key-reader.ts';
import { probeKeysOf, type RunKeys } from './run-keys.ts';

/** The only part of a generation's secret that an indexer is given. */
export const readerSecretOf = (secret: Uint8Array): ReaderSecret => ({
  reach: 'payloads',
  secret: derive(secret, 'wraps'),
});

/**
 * The keys that all of a circle's executors share, and no other member has. Those that open something change with each
 * generation. Those that only hide a name stay, since claims and timers are filed under them.
 */
export class Keyholder extends KeyReader {
  /** Hashes hook tokens, so that they can be claimed and looked up without being shown. */
  readonly hookKey: Uint8Array;
  /** Makes the handles of timers, and the secrets of wake services' webhooks. */
  readonly wakeKey: Uint8Array;
  /** Hashes the names of data subjects. */
  readonly subjectKey: Uint8Array;
  readonly readerSecret: ReaderSecret;
  readonly #secrets: Uint8Array[];

  constructor(secret: Uint8Array, rotations: Uint8Array[] = []) {
    super(readerSecretOf(secret));
    this.#secrets = [secret];
    this.readerSecret = readerSecretOf(secret);
    this.hookKey = derive(secret, 'hooks');
    this.wakeKey = derive(secret, 'wakes');
    this.subjectKey = derive(secret, 'subjects');
    for (const next of rotations) this.rotate(next);
  }

  override rotate(secret: Uint8Array): void {
    this.#secrets.push(secret);
    super.rotate(readerSecretOf(secret).secret);
  }

  /** Wraps the keys of data subjects. No indexer can derive it. */
  subjectWrapKey(generation: number): Uint8Array | undefined {
    const secret = this.#secrets[generation];
    return secret && derive(secret, 'subject wraps');
  }

  wrap(keys: RunKeys, epoch: EpochId, executor: KeyPair): Keyring {
    const wraps = sorted(this.wrapsOf(keys), ({ to }) => to);
    const wrapped = { epoch, erased: keys[0]?.payloads === null, probe: probeKeysOf(keys).publicKey, wraps };
    return { keys: wrapped, signer: executor.publicKey, signature: KEYRING.sign(wrapped, executor) };
  }
}
