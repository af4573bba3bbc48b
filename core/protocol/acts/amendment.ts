// The manifest chain (§10.3). Each amendment names the one before, and is co-signed under the terms that it replaces.
import { sameBytes } from '../bytes.ts';
import { encode, type Infer, list, struct } from '../codec.ts';
import { type Signatory, withheldConsent } from '../consent.ts';
import { digest, hash32 } from '../hash.ts';
import { type Header, type Policy, terms, type Terms } from '../manifest.ts';
import { type Refusal, refuse } from '../refusal.ts';
import { endorsements, statement } from '../signature.ts';
import { type RunRef, runRef } from './remark.ts';

const MAX_AMENDMENTS = 64;

/** `previous` is the hash of the amendment before, or else of the manifest. */
export const amendment = struct({ run: runRef, previous: hash32, terms });
export type Amendment = Infer<typeof amendment>;
export const AMENDMENT = statement('amendment', amendment);

export const signedAmendment = struct({ amendment, signatures: endorsements });
export type SignedAmendment = Infer<typeof signedAmendment>;

export const chainFields = { run: runRef, chain: list(signedAmendment, MAX_AMENDMENTS) };

export function chainHeadOf(run: RunRef, chain: SignedAmendment[]): Uint8Array {
  const last = chain.at(-1);
  return last ? digest('amendment id', encode(amendment, last.amendment)) : run.manifestHash;
}

/** Undefined if `next` may follow `chain`. */
export function refusalToAmend(
  { run, header }: { run: RunRef; header: Header },
  chain: SignedAmendment[],
  next: SignedAmendment,
  members: Signatory[],
): { refused: Refusal } | undefined {
  const { amendment: wanted, signatures } = next;
  const { participants: parties, policy } = chain.at(-1)?.amendment.terms ?? header;
  if (!sameBytes(wanted.run.manifestHash, run.manifestHash) || wanted.run.runId !== run.runId)
    return refuse('REQUEST_INVALID', 'The amendment is for another run.');
  if (!sameBytes(wanted.previous, chainHeadOf(run, chain)))
    return refuse('CONFLICT', 'The run has been amended since this was drafted. Draft it again.');
  if (chain.length === MAX_AMENDMENTS)
    return refuse('REQUEST_INVALID', `A run can be amended ${MAX_AMENDMENTS} times.`);
  const flaw = flawIn(wanted.terms, header.policy, members);
  if (flaw) return refuse('REQUEST_INVALID', flaw);
  return withheldConsent(AMENDMENT, wanted, signatures, { parties, quorum: policy.amendmentQuorum, members });
}

function flawIn(
  { participants, failover, policy }: Terms,
  first: Policy,
  members: Signatory[],
): string | undefined {
  const executors = members.filter(({ role }) => role === 'executor');
  const absent = participants.find((party) => !executors.some((each) => each.party === party));
  if (absent !== undefined) return `The circle has no executor of the party ${JSON.stringify(absent)}.`;
  const mayLead = (key: Uint8Array): boolean =>
    executors.some((each) => sameBytes(each.key, key) && participants.includes(each.party));
  if (!failover.every(mayLead)) return 'The failover set may name only executors of the participants.';
  if (policy.amendmentQuorum < 1 || policy.amendmentQuorum > participants.length)
    return 'The quorum for amendments must be from one to the number of participants.';
  // Seals and certificates that were given under one threshold or window could not be judged under another.
  const fixedIn = ({ faultyWitnesses, liveness }: Policy): string =>
    [faultyWitnesses, liveness.graceMs, liveness.windowMs, liveness.cooldownMs].join();
  if (fixedIn(policy) !== fixedIn(first))
    return "A run's timing and its allowance for lying witnesses are fixed.";
  if (policy.faultyWitnesses > 0 && policy.ack.type !== 'finalized')
    return 'A run that allows for lying witnesses stays finalized.';
  return undefined;
}
