// What a step and a gateway say to each other over HTTP, besides the request itself.
import { z } from 'zod';

export const WELL_KNOWN = '/.well-known/freehold/';
export const CARD_PATH = `${WELL_KNOWN}gateway`;
export const REVOCATIONS_PATH = `${WELL_KNOWN}revocations`;
export const PROXY_PREFIX = '/v1/upstreams/';
/** On every answer that comes from the API, and on none of the gateway's own. */
export const OUTCOME_HEADER = 'freehold-outcome';
/** Repeats the code of a refusal, since the answer to HEAD has no body. */
export const ERROR_HEADER = 'freehold-error';
/** A gateway takes a nonce for at least twice this long, unless it has been very busy. */
export const NONCE_FRESH_MS = 30_000;

/** What a caller fetches before it signs. */
export const card = z.object({
  format: z.literal(1),
  nonce: z.string().regex(/^[\w-]{1,64}$/),
  /** False for a service that makes the checks itself, whose routes need no prefix. */
  proxies: z.boolean(),
  /** The longest that an answer may take. */
  patienceMs: z.int().min(1).max(86_400_000),
});
export type Card = z.infer<typeof card>;

/** Every signature covers these, in this order. */
export const SIGNED_FIELDS = [
  'content-digest',
  'idempotency-key',
  'freehold-run',
  'freehold-epoch',
  'freehold-grant',
];
export const SIGNATURE_FIELDS = [...SIGNED_FIELDS, 'signature', 'signature-input'];

/** These belong to one connection, and pass no proxy. */
export const HOP_BY_HOP = [
  'connection',
  'keep-alive',
  'proxy-authenticate',
  'proxy-authorization',
  'proxy-connection',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
];

export const contentDigestOf = (sha256: Uint8Array): string =>
  `sha-256=:${Buffer.from(sha256).toString('base64')}:`;
