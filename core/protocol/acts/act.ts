// An act is where one matter of a run stands after a final event: a ballot, an errand, the run's cancellation or its
// terms. Each replaces the one before on that matter. Witnesses certify them for executors and for the journal.
import { sameBytes, toHex } from '../bytes.ts';
import { encode, type Infer, optional, struct, union } from '../codec.ts';
import { digest, hash32 } from '../hash.ts';
import type { Header } from '../manifest.ts';
import { ProtocolError } from '../protocol-error.ts';
import { authorityOf, type CertifiedRoster, isEndorsed, rosterSpeakingFor } from '../roster.ts';
import { endorsements, statement } from '../signature.ts';
import { chainFields } from './amendment.ts';
import { hashBallot, tallyFields } from './ballot.ts';
import { cancellationFields } from './cancellation.ts';
import { hashErrand, progressFields } from './errand.ts';
import type { RunRef } from './remark.ts';

export const act = union('act', {
  ballot: tallyFields,
  errand: progressFields,
  cancellation: cancellationFields,
  terms: chainFields,
});
export type Act = Infer<typeof act>;
export type ActOf<T extends Act['type']> = Extract<Act, { type: T }>;

export const hashAct = (of: Act): Uint8Array => digest('act', encode(act, of));

export const runOf = (of: Act): RunRef =>
  of.type === 'ballot' ? of.ballot.run : of.type === 'errand' ? of.errand.run : of.run;

export const matterName = ({ runId }: RunRef, type: Act['type'], id: Uint8Array): string =>
  `${runId} ${type} ${toHex(id)}`;

/** The same for every act on one matter. It begins with the run's id. */
export function matterOf(of: Act): string {
  if (of.type === 'ballot') return matterName(of.ballot.run, of.type, hashBallot(of.ballot));
  if (of.type === 'errand') return matterName(of.errand.run, of.type, hashErrand(of.errand));
  return matterName(of.run, of.type, of.run.manifestHash);
}

/** Signed by a witness once the event that led to the act is final in its view of the Autobase. */
export const FINAL_ACT = statement('final act', struct({ act: hash32, witnessSet: hash32 }));

export const certifiedAct = struct({ act, witnessSet: hash32, signatures: endorsements });
export type CertifiedAct = Infer<typeof certifiedAct>;
export const optionalAct = optional(certifiedAct);

/**
 * Returns the act, if it is final and of this run. A roster from before a participant came cannot speak for it, or a
 * founder could certify anything under the one in which it was alone.
 */
export function verifyAct<T extends Act['type']>(
  type: T,
  { act: shown, witnessSet, signatures }: CertifiedAct,
  { run, header }: { run: RunRef; header: Header },
  rosters: CertifiedRoster[],
): ActOf<T> {
  const { runId, manifestHash } = runOf(shown);
  const under = rosterSpeakingFor(header, witnessSet, rosters);
  const isFinal =
    under && isEndorsed(FINAL_ACT, { act: hashAct(shown), witnessSet }, signatures, authorityOf(under));
  if (isFinal && shown.type === type && runId === run.runId && sameBytes(manifestHash, run.manifestHash))
    return shown as ActOf<T>;
  throw new ProtocolError('CERTIFICATE_INVALID', `The circle's witnesses did not certify this ${type}.`);
}
