// How `approval()` and the executor speak through an ordinary hook. Workflow code imports this, so it imports nothing.

/** The key of a hook's metadata under which its terms stand. */
export const APPROVAL_KEY = 'freehold.approval';
export const MAX_RESPONDENTS_NAMED = 64;

export interface ApprovalTerms {
  grantedTo: string[];
  quorum: number;
  /** A replay's clock may read otherwise than the first run's, so a length of time stays one until it is recorded. */
  withinMs?: number;
  byMs?: number;
}

export interface ApprovalResponse {
  /** The respondent's public key, in hex. */
  key: string;
  approved: boolean;
  reason?: string;
}

export interface Approval {
  granted: boolean;
  outcome: 'granted' | 'rejected' | 'expired';
  /** In the order of their keys. */
  responses: ApprovalResponse[];
}
