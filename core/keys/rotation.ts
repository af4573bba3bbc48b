// A new generation of the circle's secret, which travels in the roster that removes whoever must not have it.
import sodium from 'sodium-native';
import { sameBytes } from '../protocol/bytes.ts';
import type { Rotation } from '../protocol/motion.ts';
import type { Member, Roster } from '../protocol/roster.ts';
import type { KeyPair } from '../protocol/signature.ts';
import { type BoxKeys, KEY_BYTES, openSealedBox, randomBytes, sealBox } from './cipher.ts';
import { structureOnly } from './key-reader.ts';
import { readerSecretOf } from './keyholder.ts';
import { recoveryKeysOf } from './recovery.ts';

/** As much of a generation's secret as such a member may have. */
export function shareOf(
  secret: Uint8Array,
  { role, isStructureOnly }: Pick<Member, 'role' | 'isStructureOnly'>,
): Uint8Array {
  if (role === 'executor') return secret;
  return (isStructureOnly ? structureOnly(readerSecretOf(secret)) : readerSecretOf(secret)).secret;
}

export function drawRotation({ members }: Roster, removed: Uint8Array): Rotation {
  const secret = randomBytes(KEY_BYTES);
  const wraps = members
    .filter(({ key, role }) => role !== 'witness' && !sameBytes(key, removed))
    .map((member) => ({ to: member.key, box: sealBox(shareOf(secret, member), boxKeyOf(member.key)) }));
  return { recovery: recoveryKeysOf(secret).publicKey, wraps };
}

/** Undefined if the roster has no share for this member that opens. */
export function shareIn({ wraps }: Roster, member: KeyPair): Uint8Array | undefined {
  const wrap = wraps.find(({ to }) => sameBytes(to, member.publicKey));
  const keys: BoxKeys = { publicKey: boxKeyOf(member.publicKey), secretKey: new Uint8Array(KEY_BYTES) };
  sodium.crypto_sign_ed25519_sk_to_curve25519(keys.secretKey, member.secretKey);
  const share = wrap && openSealedBox(wrap.box, keys);
  return share?.length === KEY_BYTES ? share : undefined;
}

function boxKeyOf(signingKey: Uint8Array): Uint8Array {
  const key = new Uint8Array(KEY_BYTES);
  sodium.crypto_sign_ed25519_pk_to_curve25519(key, signingKey);
  return key;
}
