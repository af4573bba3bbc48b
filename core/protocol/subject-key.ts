// A key to one data subject's values (§9.3), as members and custodians hold it. It only ever moves from wrapped to
// erased, and gathers signatures after that, so copies agree in whatever order they meet.
import { sameBytes } from './bytes.ts';
import { bytes, encode, fixed, type Infer, optional, sorted, struct, uint, versioned } from './codec.ts';
import { digest } from './hash.ts';
import { ProtocolError } from './protocol-error.ts';
import type { CertifiedRoster } from './roster.ts';
import { endorsement, type Endorsement, endorsements, MAX_PARTIES, statement } from './signature.ts';

export const SUBJECT_ID_BYTES = 16;
const shortId = fixed(SUBJECT_ID_BYTES);

/** `subject` is a keyed hash of the subject's name. `id` is the hash of the wrap, so nobody can swap that. */
const nameFields = { subject: shortId, id: shortId };
const keyName = struct(nameFields);
export type KeyName = Infer<typeof keyName>;

const wrap = struct({ generation: uint, box: bytes(128) });
export type SubjectWrap = Infer<typeof wrap>;

export const idOfWrap = (subject: Uint8Array, of: SubjectWrap): Uint8Array =>
  digest('subject key', subject, encode(wrap, of)).subarray(0, SUBJECT_ID_BYTES);

/** Signed by the executor that orders the key destroyed. */
export const ERASURE = statement('erasure', keyName);
/** Signed by a holder once the wrap has left its disk. */
export const DESTROYED = statement('destroyed', keyName);

export const subjectKey = versioned(
  'subject key',
  1,
  struct({ ...nameFields, wrap: optional(wrap), order: optional(endorsement), destroyedBy: endorsements }),
);
export type SubjectKey = Infer<typeof subjectKey>;

/** Returns `held` itself if `shown` adds nothing. Only the signatures of `mayConfirm` are kept. */
export function mergeSubjectKey(
  held: SubjectKey | undefined,
  shown: SubjectKey,
  rosters: CertifiedRoster[],
  mayConfirm: (key: Uint8Array) => boolean,
): SubjectKey {
  const { subject, id } = shown;
  const order = held?.order ?? shown.order;
  if (!order) {
    if (shown.wrap && sameBytes(idOfWrap(subject, shown.wrap), id))
      return held ?? { ...shown, destroyedBy: [] };
    throw new ProtocolError('SIGNATURE_INVALID', 'The wrap is not that of the key which it names.');
  }
  const isByExecutor = ({ roster }: CertifiedRoster): boolean =>
    roster.members.some(({ key, role }) => role === 'executor' && sameBytes(key, order.signer));
  if (!held?.order && !(rosters.some(isByExecutor) && ERASURE.isSigned(shown, order.signer, order.signature)))
    throw new ProtocolError('SIGNATURE_INVALID', 'The erasure is not ordered by an executor of the circle.');

  const known = held?.destroyedBy ?? [];
  const isNews = ({ signer, signature }: Endorsement): boolean =>
    !known.some((each) => sameBytes(each.signer, signer)) &&
    mayConfirm(signer) &&
    DESTROYED.isSigned(shown, signer, signature);
  const news = shown.destroyedBy.filter(isNews).slice(0, MAX_PARTIES - known.length);
  if (held?.order && news.length === 0) return held;
  return { subject, id, wrap: null, order, destroyedBy: sorted([...known, ...news], ({ signer }) => signer) };
}
