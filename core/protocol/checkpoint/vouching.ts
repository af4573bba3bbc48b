// A witness's rule for checkpoints. It can read none of them.
import { sameBytes } from '../bytes.ts';
import type { Charter } from '../charter.ts';
import { type Dossier, tenureIn } from '../dossier.ts';
import { sameEpoch } from '../epoch.ts';
import { isEndorsed, type Roster } from '../roster.ts';
import {
  configOf,
  COSIGNATURE,
  type Cosigned,
  hasRootsOfHead,
  isCheckpointQuorum,
  MAX_CHECKPOINT_SKEW_MS,
} from './certificate.ts';

/** What a witness knows when it is asked to vouch. */
export interface Circumstances {
  dossier: Dossier;
  charter: Charter;
  roster: Roster;
  /** Whether the checkpoint's head is on the history that it has voted for, and final if the run asks for that. */
  isOnHistory: boolean;
  wallMs: number;
}

/** Undefined if the witness may vouch. A majority that does has made the prefix one that every closure keeps. */
export function objectionTo(
  { proposal: shown, signatures }: Cosigned,
  at: Circumstances,
): string | undefined {
  const { epoch, isEnd } = shown.checkpoint;
  if (!sameEpoch(epoch, tenureIn(at.dossier).id) || at.dossier.abstains) return 'current epoch';
  if (!at.isOnHistory || !hasRootsOfHead(shown.checkpoint)) return 'acknowledged history';
  if (!sameBytes(shown.config, configOf(at.charter, at.roster))) return 'current configuration';
  if (Math.abs(shown.atMs - at.wallMs) > MAX_CHECKPOINT_SKEW_MS) return 'time';
  if (isEnd ? !at.dossier.ending : !shown.isReplayed) return 'ending';
  const retentionMs = (isEnd ? at.charter.policy.retentionMs : null) ?? Infinity;
  if ((shown.expiresAtMs ?? Infinity) < shown.atMs + retentionMs) return 'retention';
  const signers = signatures.map(({ signer }) => signer);
  const isSigned = isEndorsed(COSIGNATURE, shown, signatures, signers, 1);
  return isSigned && isCheckpointQuorum(signers, at.charter, at.roster) ? undefined : 'cosigners';
}
