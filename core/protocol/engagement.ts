// How a party outside the roster gets to speak with a circle: an executor signs for it, until a time.
import { compareBytes, sameBytes } from './bytes.ts';
import { bytes, encode, type Infer, list, oneOf, optional, struct, text, uint, versioned } from './codec.ts';
import { digest, hash32 } from './hash.ts';
import { ProtocolError } from './protocol-error.ts';
import { circleOf, hasHadRole, type Roster } from './roster.ts';
import { publicKey, signature, statement } from './signature.ts';

export const MAX_ENGAGEMENTS = 256;
export const MAX_VENDOR_URLS = 8;
export const MAX_URL_BYTES = 512;
export const MAX_CA_BYTES = 16 * 1024;
const MAX_TERMS_BYTES = 16 * 1024;

const vendorRole = oneOf('role of a vendor', ['gateway', 'wake', 'blindpeer']);
export type VendorRole = Infer<typeof vendorRole>;

const engagement = versioned(
  'engagement',
  1,
  struct({
    circle: hash32,
    role: vendorRole,
    /** With the role, what a later engagement replaces. */
    name: text(128),
    /** Every member keeps a link to each of these origins. */
    urls: list(text(MAX_URL_BYTES), MAX_VENDOR_URLS),
    /** In PEM, trusted for these origins in place of the system's roots. */
    ca: optional(text(MAX_CA_BYTES)),
    /** The key that must answer there. Without one, the URL and its TLS alone say who the vendor is. */
    vendor: optional(publicKey),
    /** What the role needs to know. Witnesses and the vendor can read it. */
    terms: bytes(MAX_TERMS_BYTES),
    issuer: publicKey,
    issuedAtMs: uint,
    /** 0 for one that only ends those before it. */
    expiresAtMs: uint,
    /** When all that it replaces have expired, and it may be forgotten without bringing one back. */
    keepUntilMs: uint,
  }),
);
export type Engagement = Infer<typeof engagement>;
export const ENGAGEMENT = statement('engagement', engagement);

export const hashEngagement = (of: Engagement): Uint8Array => digest('engagement', encode(engagement, of));

export const signedEngagement = struct({ engagement, signature });
export type SignedEngagement = Infer<typeof signedEngagement>;
export const signedEngagements = list(signedEngagement, MAX_ENGAGEMENTS);

export const slotOf = ({ role, name }: Pick<Engagement, 'role' | 'name'>): string => `${role} ${name}`;

export function verifyEngagement(
  { engagement: shown, signature: signed }: SignedEngagement,
  of: Roster,
): void {
  const isByExecutor =
    sameBytes(shown.circle, circleOf(of.founder)) && hasHadRole(of, shown.issuer, 'executor');
  if (!isByExecutor || !ENGAGEMENT.isSigned(shown, shown.issuer, signed))
    throw new ProtocolError(
      'SIGNATURE_INVALID',
      'The engagement is not signed by an executor of the circle.',
    );
}

/** A total order, so that every member ends with the same one, however they arrive. */
export function replaces(shown: SignedEngagement, held: SignedEngagement | undefined): boolean {
  if (!held) return true;
  const newerByMs = shown.engagement.issuedAtMs - held.engagement.issuedAtMs;
  return (newerByMs || compareBytes(shown.signature, held.signature)) > 0;
}
