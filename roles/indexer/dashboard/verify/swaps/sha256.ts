import { sha256 } from '@noble/hashes/sha2.js';

/** The one call of node:crypto that an infohash needs. */
export const hash = (_algorithm: 'sha256', bytes: Uint8Array): Uint8Array => sha256(bytes);
