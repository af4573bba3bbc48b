// One attempt to close a run's epoch and open the next: seal, choose, put back, claim.
import type { Archive } from '../journal/archive.ts';
import type { Inheritance } from '../journal/inheritance.ts';
import { FreeholdError } from '../node/errors.ts';
import type { PeerId } from '../node/peers.ts';
import { type Basis, isBasisFor, kindOf } from '../protocol/basis.ts';
import { fromHex, sameBytes } from '../protocol/bytes.ts';
import { checkpointIn, type FinalCheckpoint } from '../protocol/checkpoint/certificate.ts';
import { sorted } from '../protocol/codec.ts';
import type { CoreCut, SignedSeal } from '../protocol/coordination-events.ts';
import { adoptionIn, assertTrackOf, charterIn, type Dossier, tenureIn } from '../protocol/dossier.ts';
import { type EpochId, READINESS, sameEpoch, type Succession } from '../protocol/epoch.ts';
import { raisedTo } from '../protocol/reducer.ts';
import { ackThreshold, finalityQuorum, type Roster } from '../protocol/roster.ts';
import { SEAL } from '../protocol/seal-rule.ts';
import type { KeyPair } from '../protocol/signature.ts';
import { sameCut } from '../protocol/tree.ts';
import type { Circle } from './circle.ts';
import { chooseCuts, chooseHeader, electorateFor, tracksOf } from './cut-choice.ts';
import { finalSuccession, propose } from './finality.ts';
import { type Holder, isSameTenure } from './holder.ts';
import type { Answer } from './messages.ts';
import { noQuorum } from './poll.ts';
import { beExamined } from './readiness.ts';
import { relay } from './relay.ts';

/** A quorum of seals is enough, but one more may name a longer head, or settle a conflict. */
const SEAL_LINGER_MS = 50;
const PATIENT_SEAL_LINGER_MS = 2000;

/** The part of a succession that needs keys and workflow code. */
export interface Heir {
  readonly term: number;
  /** Whether it could advance this run. One that could not must not stop it. */
  canInherit(dossier: Dossier): Promise<boolean>;
  /** Passes the gates of §7.1, and resolves once the keys of the new epoch are on disk. */
  prepare(inheritance: Inheritance): Promise<{ coreKey: Uint8Array; stateHash: Uint8Array }>;
  /** For the readiness challenge. */
  probeKeys(dossier: Dossier): KeyPair;
}

export interface SuccessionParts {
  circle: Circle;
  holder: Holder;
  heir: Heir;
}

type Sealed = Answer<'seal'> & { seal: SignedSeal; witness: PeerId };

/** Resolves once the archive has a later epoch than `from`'s, whoever leads it. */
export async function succeed(
  parts: SuccessionParts,
  from: Dossier,
  basis: Basis,
  isRetry: boolean,
): Promise<void> {
  const { circle, holder, heir } = parts;
  const { runId, epoch } = tenureIn(from).id;
  const { witnessSet } = circle;
  const lingerMs = isRetry ? PATIENT_SEAL_LINGER_MS : SEAL_LINGER_MS;
  const counts = ({ seal, dossier }: Answer<'seal'>): boolean =>
    seal !== null || tenureIn(dossier).id.epoch > epoch;
  const base = await holder.archive.baseOf(runId);
  const answers = await circle.poll('seal', { credentials: from, basis, base }, { counts, lingerMs });

  // Any other basis speaks of one header, and would never seal a witness that is bound to another.
  const rival = [...answers.values()].find(
    ({ dossier }) => !from.last && !dossier.last && !isSameTenure(dossier, from),
  );
  const rivals: Basis | undefined = rival && {
    type: 'rivals',
    one: from.signed,
    other: rival.dossier.signed,
  };
  if (rivals && basis.type !== 'rivals' && isBasisFor(tenureIn(from), charterIn(from), rivals, circle.roster))
    return succeed(parts, from, rivals, isRetry);

  const sealed: Sealed[] = [];
  for (const [witness, answer] of answers) {
    // Brings the newest keys, or the news that someone else has won.
    const known = await circle.trusting(witness, () => holder.admit(answer.dossier)).catch(() => undefined);
    if (known && tenureIn(known).id.epoch > epoch) return;
    const { seal } = answer;
    if (known && seal && isSealOf(witness, seal, answer.dossier, epoch, witnessSet))
      sealed.push({ ...answer, seal, witness });
  }
  await holder.seal(runId, basis);

  const { roster } = circle;
  const witnesses = circle.witnesses.length;
  const dossier = await settleHeader(holder, from, sealed, roster);
  const closes = tenureIn(dossier).id;
  if (closes.epoch > epoch) return;
  // A change of header drops the note that the epoch is sealed, by which a restart would take this up again.
  if (!dossier.sealed) await holder.seal(runId, basis);
  for (const { dossier: theirs, witness } of sealed)
    await circle
      .trusting(witness, () => holder.takeCheckpoint(theirs, witness))
      .catch((error: unknown) => circle.note('Taking a checkpoint', error));
  const usable = await withHistories(parts, dossier, sealed);
  if (usable.length < finalityQuorum(witnesses)) throw noQuorum(usable.length, finalityQuorum(witnesses));

  const { faultyWitnesses } = dossier.signed.header.policy;
  const backers = usable.filter((each) => isSameTenure(each.dossier, dossier));
  const certified = backers.flatMap((each) => each.certified);
  const floor = await floorOver(holder.archive, closes, certified);
  const held = await holder.archive.get(runId);
  const choice = await chooseCuts(holder.archive.copies, {
    closes,
    electorate: electorateFor(dossier, roster),
    seals: usable.map(({ seal }) => seal.seal),
    own: (held && isSameTenure(held, dossier) ? held : dossier).tracks.map(({ head }) => head),
    certified: floor ? raisedTo(checkpointIn(floor), certified) : certified,
  });
  if (!choice) throw undecided(runId);
  const { heads, relations } = choice;
  const ready = await heir.prepare({ dossier, past: await holder.past(dossier), heads });

  const hasAll = ({ seal: { seal } }: Sealed): boolean =>
    seal.heads.length === heads.length && seal.heads.every((head, i) => sameCut(head, heads[i] ?? head));
  if (backers.filter(hasAll).length < ackThreshold(witnesses, faultyWitnesses)) {
    const known = [dossier, ...backers.map((each) => each.dossier)].flatMap(({ tracks }) => tracks);
    await relay(circle, holder.archive, { ...dossier, tracks: tracksOf(heads, known) }, false);
  }

  const { keyPair } = circle;
  const succession: Succession = {
    closes,
    heads,
    basis: kindOf(basis),
    ...ready,
    executor: keyPair.publicKey,
    term: heir.term,
  };
  const seals = sorted(
    usable.map(({ seal }) => seal),
    ({ signer }) => signer,
  );
  const readiness = READINESS.sign(succession, keyPair);
  const isChallenged = charterIn(dossier).policy.readiness === 'challenge';
  const examiners = isChallenged
    ? await beExamined(
        circle,
        holder.archive.copies,
        { credentials: dossier, succession },
        heir.probeKeys(dossier),
      )
    : [];
  const closure = {
    type: 'closure',
    signed: dossier.signed,
    adoption: adoptionIn(dossier),
    succession,
    amended: dossier.amended,
    readiness,
    examiners,
    basis,
    seals,
    floor,
    relations,
  } as const;
  // All proposals go the same way while that works, so that they share blocks.
  const { position, refused } = await propose(
    circle,
    closure,
    circle.witnesses.find((witness) => answers.has(witness)),
  );

  const last = await finalSuccession(circle, runId, position);
  const signed = [dossier, ...sealed.map((each) => each.dossier)].find(
    (each) => last && sameBytes(tenureIn(each).id.manifestHash, last.succession.closes.manifestHash),
  )?.signed;
  if (!last || !signed || last.succession.closes.epoch < epoch)
    throw new FreeholdError(
      'CERTIFICATE_INVALID',
      `The closure of ${runId} is not final: ${refused ?? 'too few say so'}.`,
    );
  await holder.admit({ signed, last, keyring: null, amended: null });
}

function isSealOf(
  witness: PeerId,
  { seal, signer, signature }: SignedSeal,
  dossier: Dossier,
  epoch: number,
  witnessSet: Uint8Array,
): boolean {
  const isAsAsked = seal.epoch.epoch === epoch && sameEpoch(seal.epoch, tenureIn(dossier).id);
  const isTheirs = sameBytes(signer, fromHex(witness)) && sameBytes(seal.witnessSet, witnessSet);
  return isAsAsked && isTheirs && SEAL.isSigned(seal, signer, signature);
}

/** Binds the run id here to the header that the seals support. */
async function settleHeader(
  holder: Holder,
  ours: Dossier,
  sealed: Sealed[],
  roster: Roster,
): Promise<Dossier> {
  const { runId } = ours.signed.header;
  const seals = sealed.map(({ seal }) => seal.seal);
  const votes = sealed.map(({ dossier }) => dossier);
  if (votes.some((vote) => !isSameTenure(vote, ours))) {
    const winner = chooseHeader(votes, ours, seals, roster);
    if (!winner) throw undecided(runId);
    await holder.rebind(winner);
    for (const vote of votes) await holder.admit(vote);
  }
  return (await holder.archive.get(runId)) ?? ours;
}

/** The seals whose histories could be had. Any quorum will do, so one that names an unobtainable head is left out. */
async function withHistories(
  { circle, holder }: SuccessionParts,
  dossier: Dossier,
  sealed: Sealed[],
): Promise<Sealed[]> {
  const usable: Sealed[] = [];
  for (const each of sealed) {
    try {
      const heads = isSameTenure(each.dossier, dossier) ? each.seal.seal.heads : [];
      for (const track of tracksOf(heads, each.dossier.tracks)) {
        assertTrackOf(dossier, track);
        await holder.fetch(dossier.signed.header.runId, track.head, [each.witness, ...circle.witnesses]);
      }
      const areHeld = await Promise.all(heads.map((head) => holder.archive.copies.has(head)));
      if (areHeld.every(Boolean)) usable.push(each);
    } catch (error) {
      circle.note('Fetching a sealed history', error);
    }
  }
  return usable;
}

/** The checkpoint that has pruned a final certificate's blocks here, if one has. */
async function floorOver(
  archive: Archive,
  closes: EpochId,
  certified: CoreCut[],
): Promise<FinalCheckpoint | null> {
  const base = await archive.baseOf(closes.runId);
  return base && raisedTo(checkpointIn(base), certified).some((cut, at) => cut !== certified[at])
    ? base
    : null;
}

const undecided = (runId: string): FreeholdError =>
  new FreeholdError(
    'NO_QUORUM',
    `Two histories of ${runId} may have been acknowledged. More witnesses must say which.`,
  );
