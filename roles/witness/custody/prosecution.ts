import type { Circle } from '../../../core/coordination/circle.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { sorted } from '../../../core/protocol/codec.ts';
import {
  rulingOn,
  type SignedAttestation,
  verifyAttestation,
} from '../../../core/protocol/custody/attestation.ts';
import { type Contract, settledAt, startOfPeriod } from '../../../core/protocol/custody/contract.ts';
import type { Spot } from '../../../core/protocol/custody/lot.ts';
import { ATTEMPTS, retryMsOf } from '../../../core/protocol/custody/sitting.ts';
import type { Finals } from '../finals.ts';

const [SHORTEST_PAUSE_MS, LONGEST_PAUSE_MS] = [250, 10_000];
const MARGIN_MS = 10_000;
/** After the period that follows, for a witness that is slow to give its word. */
const PATIENCE_MS = 60_000;

/** Compares this witness's failed challenge with the others' words, and puts a majority of failures in the log. */
export function pressBreach(
  { circle, finals }: { circle: Circle; finals: Finals },
  contract: Contract,
  own: SignedAttestation,
  suspects: Spot[],
): void {
  const { period, verdict } = own.attestation;
  const words = new Map([[circle.self, own]]);
  const accusation = { contract: contract.hash, period, suspects: verdict === 'wrong' ? suspects : null };
  const options = { deadlineMs: ATTEMPTS * contract.offer.responseMs + MARGIN_MS, isAlone: true };
  const ask = async (juror: string): Promise<void> => {
    const theirs = await circle.ask(juror, 'accuse', accusation, options);
    if (!theirs || toHex(theirs.signer) !== juror) return;
    await circle.trusting(juror, () => verifyAttestation(contract, period, theirs));
    words.set(juror, theirs);
  };

  const pauseMs = Math.min(Math.max(retryMsOf(contract.offer), SHORTEST_PAUSE_MS), LONGEST_PAUSE_MS);
  circle.repeatUntilDone('Recording a breach', pauseMs, async () => {
    const nowMs = circle.clock.wallMs();
    if (nowMs > settledAt(contract) + PATIENCE_MS || (await finals.breachOf(contract.id, period)))
      return true;
    await Promise.allSettled(
      contract.jury
        .map(toHex)
        .filter((juror) => !words.has(juror))
        .map(ask),
    );
    const attestations = sorted(words.values(), ({ signer }) => signer);
    const { type } = rulingOn(contract, attestations);
    if (type === 'undecided') return nowMs > startOfPeriod(contract, period + 2) + PATIENCE_MS;
    if (type === 'breach') await finals.propose({ type: 'breach', contract: contract.signed, attestations });
    return true;
  });
}
