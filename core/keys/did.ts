// The names by which grants know keys and circles.
import { base58 } from '@scure/base';
import { fromHex, joinBytes, toHex } from '../protocol/bytes.ts';
import { circleOf, type Roster, witnessSetOf } from '../protocol/roster.ts';

export const ED25519_PREFIX = Uint8Array.of(0xed, 0x01);
const KEY_DID = 'did:key:z';

export const didOf = (publicKey: Uint8Array): string =>
  KEY_DID + base58.encode(joinBytes(ED25519_PREFIX, publicKey));

/** Undefined for anything but the DID of an Ed25519 key. */
export function keyOfDid(did: string): Uint8Array | undefined {
  if (!/^did:key:z6Mk[1-9A-HJ-NP-Za-km-z]{44}$/.test(did)) return undefined;
  const key = base58.decode(did.slice(KEY_DID.length)).subarray(ED25519_PREFIX.length);
  return didOf(key) === did ? key : undefined;
}

export interface CircleName {
  /** In hex. */
  circle: string;
  /** Witnesses that the circle has had. Its founder could sign any first roster, but none after these. */
  witnessSet: Uint8Array;
}

export const circleDidOf = (roster: Roster): string =>
  `did:freehold:${toHex(circleOf(roster.founder))}:${toHex(witnessSetOf(roster))}`;

export function circleOfDid(did: string): CircleName | undefined {
  const [, circle, witnessSet] = /^did:freehold:([0-9a-f]{64}):([0-9a-f]{64})$/.exec(did) ?? [];
  return circle && witnessSet ? { circle, witnessSet: fromHex(witnessSet) } : undefined;
}
