import { blake3 } from '@noble/hashes/blake3.js';
import { toUtf8 } from './bytes.ts';
import { fixed } from './codec.ts';

/** Names the entry types, the fold, the encoding and the hash domains together. */
export const CONTRACT = 'freehold/1';

export const hash32 = fixed(32);

/** One domain for each purpose, so that no digest or signature can stand in for another. */
export const DOMAINS = [
  'manifest',
  'manifest body',
  'manifest signature',
  'circle',
  'chain start',
  'chain',
  'transcript',
  'arguments',
  'hook token',
  'hook payload',
  'idempotency',
  'core seed',
  'bundle key',
  'export record',
  'node key',
  'delivery',
  'admission',
  'invite',
  'invite id',
  'invite check',
  'circle key',
  'enrolment',
  'roster',
  'witness set',
  'acknowledgment',
  'seal',
  'handoff',
  'timeout',
  'readiness',
  'succession',
  'stream warrant',
  'ending',
  'keyring',
  'feed cursor',
  'caught up',
  'coordination block',
  'standby rank',
  'engagement',
  'revocation',
  'audit log',
  'wake handle',
  'next timer',
  'wake receipt',
  'wake webhook',
  'custody offer',
  'custody contract',
  'custody notice',
  'custody binding',
  'custody attestation',
  'custody breach',
  'custody invoice',
  'custody payment',
  'custody default',
  'ticket chain',
  'ticket',
  'motion',
  'party mark',
  'publication',
  'act',
  'final act',
  'matter',
  'remark',
  'ballot',
  'response',
  'lapse',
  'inquiry',
  'errand',
  'errand call',
  'errand claim',
  'errand result',
  'cancellation',
  'amendment',
  'amendment id',
  'readiness key',
  'readiness range',
  'readiness answer',
  'examined',
  'subject',
  'subject key',
  'erasure',
  'destroyed',
  'checkpoint',
  'checkpoint config',
  'checkpoint key',
  'checkpoint nonce',
  'cosignature',
  'vouched batch',
  'final batch',
  'next intent',
  'summary',
  'summary salt',
  'expired',
  'child run',
  'publication claim',
] as const;

export type Domain = (typeof DOMAINS)[number];

// Hashing a context string costs as much as hashing a small message, so each is hashed once.
// Making a hasher costs as much again, so one serves every call.
const contexts = new Map<Domain, ReturnType<typeof blake3.create>>();
const hasher = blake3.create();

/** BLAKE3 in derive-key mode. All parts but the last must have a fixed length. */
export function digest(domain: Domain, ...parts: Uint8Array[]): Uint8Array {
  let context = contexts.get(domain);
  if (!context) {
    context = blake3.create({ context: toUtf8(`${CONTRACT} ${domain}`) });
    contexts.set(domain, context);
  }
  context._cloneInto(hasher);
  for (const part of parts) hasher.update(part);
  return hasher.digest();
}

/** Keyed BLAKE3 under a subkey of `secret`. Without the secret, a guessed message cannot be confirmed. */
export function keyedDigest(domain: Domain, secret: Uint8Array, message: Uint8Array): Uint8Array {
  return blake3(message, { key: digest(domain, secret) });
}

/** `keyedDigest`, for a message that comes in parts. */
export function keyedHasher(
  domain: Domain,
  secret: Uint8Array,
): { update(part: Uint8Array): unknown; digest(): Uint8Array } {
  return blake3.create({ key: digest(domain, secret) });
}
