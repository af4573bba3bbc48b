import { toUtf8 } from '../protocol/bytes.ts';
import { digest } from '../protocol/hash.ts';
import { type KeyPair, keyPairFromSeed } from '../protocol/signature.ts';

/**
 * Whoever can open every run can also read them back from a custodian, and found the circle that adopts them.
 * `keyholder` is the secret of the latest generation.
 */
export const recoveryKeysOf = (keyholder: Uint8Array): KeyPair =>
  keyPairFromSeed(digest('circle key', keyholder, toUtf8('recovery')));
