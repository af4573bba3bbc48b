// An executor's dealings with the Autobase, which only witnesses write and read.
import { ERRORS, FreeholdError } from '../node/errors.ts';
import type { PeerId } from '../node/peers.ts';
import { fromHex, sameBytes, toHex } from '../protocol/bytes.ts';
import { encode, sorted } from '../protocol/codec.ts';
import { ACKNOWLEDGMENT, type CoordinationEvent } from '../protocol/coordination-events.ts';
import { adoptionIn, type Credentials } from '../protocol/dossier.ts';
import { type CertifiedSuccession, FINAL, succession } from '../protocol/epoch.ts';
import { ackThreshold, finalityQuorum } from '../protocol/roster.ts';
import type { Endorsement } from '../protocol/signature.ts';
import type { Circle } from './circle.ts';
import { noQuorum } from './poll.ts';
import { acknowledgmentOf, type Outgoing } from './dispatch.ts';
import type { Answer, Request } from './messages.ts';

/** Longer than a witness waits for finality, so that a busy one is not given the same event twice. */
const PROPOSAL_DEADLINE_MS = 12_000;

/** Has one witness append an event, and the next if that one fails. An event that lands twice does no harm. */
export async function askAnyWitness<M extends 'propose' | 'petition' | 'move'>(
  circle: Circle,
  method: M,
  request: Request<M>,
  first?: PeerId,
): Promise<Answer<M>> {
  const connected = circle.witnesses.filter((witness) => circle.isConnected(witness));
  for (const witness of connected.sort((a, b) => Number(b === first) - Number(a === first))) {
    try {
      return await circle.ask(witness, method, request, { deadlineMs: PROPOSAL_DEADLINE_MS });
    } catch (error) {
      // The reducer's refusal would be the same at any other.
      const { code } = FreeholdError.from(error);
      if (method !== 'propose' && ERRORS[code].status < 500) throw error;
      circle.note('Proposing an event', error);
    }
  }
  const quorum = finalityQuorum(circle.witnesses.length);
  throw connected.length < quorum
    ? noQuorum(connected.length, quorum)
    : new FreeholdError(
        'NO_QUORUM',
        'Enough witnesses are connected, but none could make this final in time. It may still take effect.',
      );
}

export const propose = (
  circle: Circle,
  event: CoordinationEvent,
  first?: PeerId,
): Promise<Answer<'propose'>> => askAnyWitness(circle, 'propose', event, first);

/** The run's last succession as of `position` or later, if a quorum of witnesses sign the same one as final. */
export async function finalSuccession(
  circle: Circle,
  runId: string,
  position: number,
): Promise<CertifiedSuccession | undefined> {
  const { witnessSet, witnesses } = circle;
  const tally = new Map<string, Endorsement[]>();
  let certified: CertifiedSuccession | undefined;
  const counts = ({ last }: Answer<'standing'>, witness: PeerId): boolean => {
    const signer = fromHex(witness);
    if (!last || !FINAL.isSigned({ succession: last.succession, witnessSet }, signer, last.signature))
      return false;
    const name = toHex(encode(succession, last.succession));
    const signatures = sorted(
      [...(tally.get(name) ?? []), { signer, signature: last.signature }],
      (by) => by.signer,
    );
    tally.set(name, signatures);
    if (signatures.length >= finalityQuorum(witnesses.length))
      certified = { succession: last.succession, witnessSet, signatures };
    return true;
  };
  await circle.poll('standing', { runId, position }, { counts });
  return certified;
}

/** §8.4 rule (v): collects a certificate for a head that the witnesses hold, and sees it become final. */
export async function finalize(circle: Circle, credentials: Credentials, core: Outgoing): Promise<void> {
  const { signed } = credentials;
  const page = await core.page(core.length);
  const acknowledgment = acknowledgmentOf(credentials, circle.witnessSet, page.head);
  const needed = ackThreshold(circle.witnesses.length, signed.header.policy.faultyWitnesses);
  const signatures: Endorsement[] = [];
  const signs = (receipt: Answer<'hold'>, witness: PeerId): boolean => {
    const [signer, signature] = [
      fromHex(witness),
      receipt.type === 'taken' ? receipt.signatures[0] : undefined,
    ];
    if (!signature || !ACKNOWLEDGMENT.isSigned(acknowledgment, signer, signature)) return false;
    signatures.push({ signer, signature });
    return true;
  };
  const shipment = {
    credentials,
    base: null,
    pages: [{ page, warrant: core.warrant }],
    ending: null,
    timerNote: null,
    wantsVote: true,
  };
  const [quickest] = (await circle.poll('hold', shipment, { needed, counts: signs })).keys();
  if (signatures.length < needed) throw noQuorum(signatures.length, needed);

  const event = {
    type: 'certificate',
    signed,
    adoption: adoptionIn(credentials),
    acknowledgment,
    signatures: sorted(signatures, (by) => by.signer),
  } as const;
  const { position, refused } = await propose(circle, event, quickest);
  if (refused)
    throw new FreeholdError('CERTIFICATE_INVALID', `The reducer refused a certificate: ${refused}.`);

  // The word of the one witness that appended it would not do where witnesses may lie.
  const { coreKey, length } = acknowledgment.cut;
  const confirms = ({ certified }: Answer<'standing'>): boolean =>
    certified.some((cut) => sameBytes(cut.coreKey, coreKey) && cut.length >= length);
  const answers = await circle.poll(
    'standing',
    { runId: signed.header.runId, position },
    { counts: confirms },
  );
  const confirmed = [...answers.values()].filter(confirms).length;
  const quorum = finalityQuorum(circle.witnesses.length);
  if (confirmed < quorum) throw noQuorum(confirmed, quorum);
}
