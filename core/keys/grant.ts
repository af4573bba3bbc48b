// A grant as its owner hands it over, and as a circle keeps it.
import { FreeholdError } from '../node/errors.ts';
import { parseOrigin } from '../node/network.ts';
import { decode, encode, list, optional, struct, text, versioned } from '../protocol/codec.ts';
import { type Engagement, MAX_CA_BYTES, MAX_URL_BYTES, MAX_VENDOR_URLS } from '../protocol/engagement.ts';
import { ProtocolError } from '../protocol/protocol-error.ts';
import { statement } from '../protocol/signature.ts';
import { type Chain, MAX_CHAIN_BYTES, readChain } from './chain.ts';

const GRANT_PREFIX = 'freehold-grant:';

const token = text(MAX_CHAIN_BYTES);
const packed = versioned(
  'grant',
  1,
  struct({ urls: list(text(MAX_URL_BYTES), MAX_VENDOR_URLS), ca: optional(text(MAX_CA_BYTES)), token }),
);

/** The terms of a gateway's engagement. `name` is what steps call the upstream. */
export const grantTerms = versioned('terms of a grant', 1, struct({ name: text(64), token }));

const readTerms = new WeakMap<Engagement, { name: string; chain: Chain }>();

export function termsOf(engagement: Engagement): { name: string; chain: Chain } {
  let read = readTerms.get(engagement);
  if (!read) {
    const { name, token } = decode(grantTerms, engagement.terms);
    readTerms.set(engagement, (read = { name, chain: readChain(token) }));
  }
  return read;
}

/** Over a link's id, by an owner or by any issuer in its chain. */
export const REVOCATION = statement('revocation', text(64));

/** No secret: only a run's current executor can use it. */
export interface Grant {
  chain: Chain;
  /** The gateways, in the order in which steps try them. */
  urls: string[];
  ca: string | null;
}

export const formatGrant = ({ chain, urls, ca }: Grant): string =>
  GRANT_PREFIX + Buffer.from(encode(packed, { urls, ca, token: chain.last.token })).toString('base64url');

export function parseGrant(pasted: string): Grant {
  // Mail and chat break long lines.
  const line = pasted.replace(/\s/g, '');
  try {
    const { urls, ca, token } = decode(packed, Buffer.from(line.slice(GRANT_PREFIX.length), 'base64url'));
    const hasOrigins = urls.length > 0 && urls.every((url) => parseOrigin(url) === url);
    if (line.startsWith(GRANT_PREFIX) && hasOrigins) return { chain: readChain(token), urls, ca };
  } catch (error) {
    const isNewer = error instanceof ProtocolError && error.code === 'FORMAT_UNSUPPORTED';
    if (error instanceof FreeholdError || (isNewer && line.startsWith(GRANT_PREFIX)))
      throw FreeholdError.from(error);
  }
  throw new FreeholdError(
    'GRANT_INVALID',
    `This is not a whole grant. Paste all of the line that begins with "${GRANT_PREFIX}".`,
  );
}
