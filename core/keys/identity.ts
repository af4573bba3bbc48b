import type { DataDirectory } from '../node/data-directory.ts';
import { toUtf8 } from '../protocol/bytes.ts';
import { digest } from '../protocol/hash.ts';
import { type KeyPair, keyPairFromSeed } from '../protocol/signature.ts';

/** A node's long-lived keys. Each has one purpose, and all derive from the secret in keys/node. */
export interface Identity {
  /** Signs manifests. Its public half is the node's name to other parties. */
  readonly keyPair: KeyPair;
  /** The circle of one that this node founded. */
  readonly circle: Uint8Array;
  /** Seals the rows of the local store, among them the keys of each run. */
  readonly storeKey: Uint8Array;
  /** Hashes hook tokens, so that they can be looked up without being stored in the clear. */
  readonly hookKey: Uint8Array;
}

export async function loadIdentity(data: DataDirectory): Promise<Identity> {
  const secret = await data.secret('node', { dependent: 'store' });
  const derive = (purpose: string): Uint8Array => digest('node key', secret, toUtf8(purpose));
  const keyPair = keyPairFromSeed(derive('identity'));
  return {
    keyPair,
    circle: digest('circle', keyPair.publicKey),
    storeKey: derive('store'),
    hookKey: derive('hooks'),
  };
}
