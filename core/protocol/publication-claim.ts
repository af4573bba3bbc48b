// Who published a bundle, for a stranger who has only its infohash from a run's receipt (§11).
import { sameBytes } from './bytes.ts';
import { type Infer, list, struct, text, uint, versioned } from './codec.ts';
import { hash32 } from './hash.ts';
import { functionName, PUBLICATION } from './manifest.ts';
import { ProtocolError } from './protocol-error.ts';
import { type Member, rosterChain, verifyChain } from './roster.ts';
import { endorsement, statement } from './signature.ts';

const claim = struct({
  infohash: hash32,
  publisher: endorsement,
  atMs: uint,
  sdkVersion: text(64),
  workflows: list(functionName, 65_536),
});
/** Signed by an executor of the publisher's party. The publisher's own signature covers the infohash alone. */
export const PUBLICATION_CLAIM = statement('publication claim', claim);

export const signedClaim = versioned(
  'publication claim',
  1,
  struct({ rosters: rosterChain, claim, by: endorsement }),
);
export type SignedClaim = Infer<typeof signedClaim>;

/** Returns the publisher. */
export function verifyClaim({ rosters, claim: shown, by }: SignedClaim): Member {
  const { members, former } = verifyChain(rosters);
  const [publisher, signer] = [shown.publisher, by].map((each) =>
    [...members, ...former].find(({ key, role }) => role === 'executor' && sameBytes(key, each.signer)),
  );
  const isSigned =
    PUBLICATION.isSigned(shown.infohash, shown.publisher.signer, shown.publisher.signature) &&
    PUBLICATION_CLAIM.isSigned(shown, by.signer, by.signature);
  if (isSigned && publisher && publisher.party === signer?.party) return publisher;
  throw new ProtocolError(
    'SIGNATURE_INVALID',
    "The claim is not signed by executors of one of the circle's parties.",
  );
}
