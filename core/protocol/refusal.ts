export type RefusalCode =
  | 'SIGNATURE_INVALID'
  | 'REQUEST_INVALID'
  | 'NOT_AUTHORIZED'
  | 'QUORUM_SHORT'
  | 'CONFLICT'
  | 'ALREADY_RESPONDED'
  | 'APPROVAL_CLOSED';

/** Why the reducer did not take what a party signed, in words that the party is shown. */
export interface Refusal {
  code: RefusalCode;
  reason: string;
}

export const refuse = (code: RefusalCode, reason: string): { refused: Refusal } => ({
  refused: { code, reason },
});
