import type { DataDirectory } from '../node/data-directory.ts';
import { toUtf8 } from '../protocol/bytes.ts';
import { digest } from '../protocol/hash.ts';
import { coreKeyOf } from '../protocol/head.ts';
import { type KeyPair, keyPairFromSeed } from '../protocol/signature.ts';

export const NODE_SECRET = 'node';

/** A node's long-lived keys. Each has one purpose, and all derive from the secret in keys/node. */
export interface NodeKeys {
  /** Signs manifests and votes, and opens connections. Its public half is the node's name to other parties. */
  readonly keyPair: KeyPair;
  /** Seals the rows of the local store, among them the keys of each run. */
  readonly storeKey: Uint8Array;
  /** Extends a witness's core in the circle's Autobase. */
  readonly writer: { keyPair: KeyPair; coreKey: Uint8Array };
  derive(purpose: string): Uint8Array;
}

export function nodeKeysOf(secret: Uint8Array): NodeKeys {
  const derive = (purpose: string): Uint8Array => digest('node key', secret, toUtf8(purpose));
  const writer = keyPairFromSeed(derive('autobase'));
  return {
    keyPair: keyPairFromSeed(derive('identity')),
    storeKey: derive('store'),
    writer: { keyPair: writer, coreKey: coreKeyOf(writer.publicKey) },
    derive,
  };
}

export async function loadNodeKeys(data: DataDirectory): Promise<NodeKeys> {
  return nodeKeysOf(await data.secret(NODE_SECRET, { dependent: 'store' }));
}
