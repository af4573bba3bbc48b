// Co-signing. A party counts once, however many of its members sign.
import { sameBytes } from './bytes.ts';
import { type Refusal, refuse } from './refusal.ts';
import type { Member } from './roster.ts';
import type { Endorsement, Statement } from './signature.ts';

export type Signatory = Pick<Member, 'key' | 'role' | 'party'>;

export interface Vote {
  /** The parties that have a say, and how many of them must agree. */
  parties: string[];
  quorum: number;
  members: Signatory[];
}

/** Undefined if enough parties have signed. An indexer only reads, and speaks for nobody. */
export function withheldConsent<T>(
  kind: Statement<T>,
  value: T,
  signatures: Endorsement[],
  { parties, quorum, members }: Vote,
): { refused: Refusal } | undefined {
  const signed = new Set<string>();
  for (const { signer, signature } of signatures) {
    const by = members.find(({ key, role }) => role !== 'indexer' && sameBytes(key, signer));
    if (!kind.isSigned(value, signer, signature))
      return refuse('SIGNATURE_INVALID', 'One of its signatures is for something else.');
    if (!by || !parties.includes(by.party))
      return refuse('NOT_AUTHORIZED', `Only an executor or witness of ${parties.join(' or ')} may sign it.`);
    signed.add(by.party);
  }
  if (signed.size >= Math.max(1, quorum)) return undefined;
  const missing = parties.filter((party) => !signed.has(party)).join(', ');
  return refuse(
    'QUORUM_SHORT',
    `It needs the signatures of ${quorum} of the parties, and has ${signed.size}. Yet to sign: ${missing}.`,
  );
}
