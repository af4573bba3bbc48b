import { toUtf8 } from '../protocol/bytes.ts';
import { sorted } from '../protocol/codec.ts';
import { KEYRING, type Keyring } from '../protocol/dossier.ts';
import type { EpochId } from '../protocol/epoch.ts';
import { digest } from '../protocol/hash.ts';
import type { KeyPair } from '../protocol/signature.ts';
import { KeyReader, type ReaderSecret } from './key-reader.ts';
import type { RunKeys } from './run-keys.ts';

/** The keys that all of a circle's executors share, and no other member has. */
export class Keyholder extends KeyReader {
  /** Hashes hook tokens, so that they can be claimed and looked up without being shown. */
  readonly hookKey: Uint8Array;
  /** Seals the description of a deployment. */
  readonly releaseKey: Uint8Array;
  /** Makes the handles of timers, and the secrets of wake services' webhooks. */
  readonly wakeKey: Uint8Array;
  /** A bearer token that every executor accepts, so that a client may turn to any of them. */
  readonly apiToken: Uint8Array;
  /** The only one of these that an indexer is given. */
  readonly readerSecret: ReaderSecret;

  constructor(secret: Uint8Array) {
    const derive = (purpose: string): Uint8Array => digest('circle key', secret, toUtf8(purpose));
    const readerSecret = { reach: 'payloads', secret: derive('wraps') } as const;
    super(readerSecret);
    this.readerSecret = readerSecret;
    this.hookKey = derive('hooks');
    this.releaseKey = derive('releases');
    this.wakeKey = derive('wakes');
    this.apiToken = derive('api');
  }

  wrap(keys: RunKeys, epoch: EpochId, executor: KeyPair): Keyring {
    const wraps = sorted(this.wrapsOf(keys), ({ to }) => to);
    const wrapped = { epoch, erased: keys[0]?.payloads === null, wraps };
    return { keys: wrapped, signer: executor.publicKey, signature: KEYRING.sign(wrapped, executor) };
  }
}
