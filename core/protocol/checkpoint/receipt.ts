// A final checkpoint for a stranger (§7.3): small, with no key or payload in it, and checked with nothing else.
import { isOfCircle } from '../basis.ts';
import { sameBytes } from '../bytes.ts';
import { bool, encode, type Infer, struct, text, uint, versioned } from '../codec.ts';
import { digest, hash32 } from '../hash.ts';
import { deploymentIdOf, functionName, signedHeader, verifyHeader } from '../manifest.ts';
import { ProtocolError } from '../protocol-error.ts';
import { type Roster, rosterChain, verifyChain } from '../roster.ts';
import { runStatus } from '../transcript.ts';
import { checkpointCertificate, checkpointIn, verifyCheckpoint } from './certificate.ts';
import { liveIn, manifestIn, type Snapshot } from './snapshot.ts';

/** What cosigners have read in the run, and a blind holder has only the hash of. */
const summary = struct({
  salt: hash32,
  workflow: functionName,
  /** The infohash of its bundle in hex, or the name of its app's deployment. */
  deployment: text(128),
  status: runStatus,
  startedAtMs: uint,
  updatedAtMs: uint,
  steps: uint,
  children: uint,
  /** The children whose final checkpoints the transcript does not commit to. */
  openChildren: uint,
  /** Whether another World ever advanced it. */
  wasMirrored: bool,
});
export type Summary = Infer<typeof summary>;

export const hashSummary = (of: Summary): Uint8Array => digest('summary', encode(summary, of));

export function summarise(of: Snapshot): Summary {
  const { workflow, code } = manifestIn(of).body;
  const { state, steps, children, live } = of;
  return {
    salt: digest('summary salt', state.chain),
    workflow,
    deployment: deploymentIdOf(code),
    status: state.status,
    startedAtMs: live[0]?.entry.at.physicalMs ?? 0,
    updatedAtMs: state.clock.physicalMs,
    steps,
    children,
    openChildren: state.children.length,
    wasMirrored: liveIn(of, 'mirror.begin').length > 0,
  };
}

export const runReceipt = versioned(
  'receipt',
  1,
  struct({ rosters: rosterChain, signed: signedHeader, certificate: checkpointCertificate, summary }),
);
export type RunReceipt = Infer<typeof runReceipt>;

/** Returns the roster under which the checkpoint became final. */
export function verifyRunReceipt({ rosters, signed, certificate, summary: shown }: RunReceipt): Roster {
  verifyChain(rosters);
  verifyHeader(signed);
  if (!rosters.some(({ roster }) => isOfCircle(signed.header, roster)))
    throw new ProtocolError('MANIFEST_INVALID', 'The run was not started by an executor of this circle.');
  if (!sameBytes(hashSummary(shown), checkpointIn(certificate).summaryHash))
    throw new ProtocolError('PROOF_INVALID', 'The facts are not the ones that were cosigned.');
  return verifyCheckpoint(certificate, signed.header, rosters);
}
