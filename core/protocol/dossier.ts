// What a party without keys knows of a run, and the rules by which that changes. For a witness it is also its
// vote: every rule returns the dossier to store, and the caller signs nothing until that is on disk.
import { type CertifiedAct, optionalAct, verifyAct } from './acts/act.ts';
import type { SignedAmendment } from './acts/amendment.ts';
import { runRefOf } from './acts/petition.ts';
import { basis, type Basis, isBasisFor, isOfCircle, mayBeAdopted } from './basis.ts';
import { sameBytes } from './bytes.ts';
import { type Charter, charterOf } from './charter.ts';
import {
  type Checkpoint,
  checkpointIn,
  finalCheckpoint,
  type FinalCheckpoint,
} from './checkpoint/certificate.ts';
import {
  bool,
  bytes,
  type Infer,
  optional,
  remembered,
  set,
  sorted,
  struct,
  uint,
  versioned,
} from './codec.ts';
import {
  epochId,
  type EpochId,
  lastSuccession,
  MAX_STREAMS_PER_EPOCH,
  sameEpoch,
  type Tenure,
  tenureOf,
  verifySuccession,
} from './epoch.ts';
import { coreKeyOf, signedHead, type SignedHead } from './head.ts';
import { signedHeader, verifyHeader } from './manifest.ts';
import { ProtocolError } from './protocol-error.ts';
import { type CertifiedRoster, hasHadRole, type Roster } from './roster.ts';
import { publicKey, signature, statement } from './signature.ts';
import { timer, type Timer } from './timer.ts';

const MAX_WRAPPED_KEYS_BYTES = 8 * 1024 * 1024;

const wrappedKeys = struct({
  epoch: epochId,
  /** Whether the keys to the payloads have been destroyed. Such a keyring replaces one that has them. */
  erased: bool,
  /** Its secret half follows from the keys, so a successor can show a blind witness that it has opened them. */
  probe: publicKey,
  wraps: set(struct({ to: publicKey, box: bytes(MAX_WRAPPED_KEYS_BYTES) }), 64, ({ to }) => to),
});
export const KEYRING = statement('keyring', wrappedKeys);
/** The keys of every epoch so far, sealed for their holders and signed by that epoch's executor. */
const keyring = remembered(struct({ keys: wrappedKeys, signer: publicKey, signature }));
export type Keyring = Infer<typeof keyring>;

/** Signed by the executor: this core, by its signer, is a stream of the epoch. */
export const WARRANT = statement('stream warrant', struct({ epoch: epochId, signer: publicKey }));
/** Signed by the executor: the run has ended within this many blocks of the epoch's journal. */
export const ENDING = statement('ending', struct({ epoch: epochId, length: uint }));

const nextTimer = struct({ epoch: epochId, length: uint, timer: optional(timer) });
/** Signed by the executor: with this many blocks in the epoch's journal, this is the run's earliest timer. */
export const NEXT_TIMER = statement('next timer', nextTimer);
export const timerNote = struct({ next: nextTimer, signer: publicKey, signature });
export type TimerNote = Infer<typeof timerNote>;

/** A core of the current epoch, at the last head taken for it. The journal needs no warrant. */
export const track = struct({ head: signedHead, warrant: optional(signature) });
export type Track = Infer<typeof track>;

const credentialFields = {
  signed: signedHeader,
  last: lastSuccession,
  keyring: optional(keyring),
  amended: optionalAct,
};
/** What a stranger must be shown before it can check a run's blocks. */
export const credentials = struct(credentialFields);
export type Credentials = Infer<typeof credentials>;

export const ending = struct({ length: uint, signature });
export type Ending = Infer<typeof ending>;

export const dossier = versioned(
  'dossier',
  1,
  struct({
    ...credentialFields,
    tracks: set(track, MAX_STREAMS_PER_EPOCH + 1, ({ head }) => head.signer),
    ending: optional(ending),
    /** Only in a circle that has hired a wake service. */
    timerNote: optional(timerNote),
    /** Why nothing more is acknowledged in this epoch. */
    sealed: optional(basis),
    /** Set by a new witness that found the others in conflict. It gives no vote until it knows which side to back. */
    abstains: bool,
    /** The latest whose parts this holder has, with the history up to it. */
    checkpoint: optional(finalCheckpoint),
    /** Whether this holder has given up blocks for a checkpoint, and so reads the run from its latest. */
    isPruned: bool,
  }),
);
export type Dossier = Infer<typeof dossier>;

export const tenureIn = ({ signed, last }: Pick<Credentials, 'signed' | 'last'>): Tenure =>
  tenureOf(signed.header, last?.succession);

export const chainIn = (amended: CertifiedAct | null): SignedAmendment[] =>
  amended?.act.type === 'terms' ? amended.act.chain : [];

export const charterIn = ({ signed, amended }: Pick<Credentials, 'signed' | 'amended'>): Charter =>
  charterOf(signed.header, chainIn(amended).at(-1)?.amendment.terms);

export const journalHeadIn = ({ tracks }: Dossier): SignedHead | undefined =>
  tracks.find(({ warrant }) => warrant === null)?.head;

export function openDossier({ signed, last, keyring: keys, amended }: Credentials): Dossier {
  const blank = { tracks: [], ending: null, timerNote: null, sealed: null, abstains: false };
  return { signed, last, keyring: keys, amended, ...blank, checkpoint: null, isPruned: false };
}

/** The timer that the run's executor must serve next. */
export const timerOwedIn = (known: Dossier): Timer | null =>
  known.ending ? null : (known.timerNote?.next.timer ?? null);

const forged = (what: string): ProtocolError =>
  new ProtocolError('SIGNATURE_INVALID', `The ${what} is not signed by the run's executor.`);

/**
 * A run id is bound to the first header seen, and only a certified succession moves it on or rebinds it.
 * Returns `known` itself when shown an older epoch or a rival header.
 */
export function admit(known: Dossier | undefined, shown: Credentials, rosters: CertifiedRoster[]): Dossier {
  const { id } = tenureIn(shown);
  const held = known && tenureIn(known).id;
  if (known && held && id.epoch <= held.epoch)
    return sameEpoch(id, held)
      ? withAmended(withKeyring(known, shown, rosters), shown.amended, rosters)
      : known;

  verifyHeader(shown.signed);
  const roster = rosters.at(-1)?.roster;
  const first = tenureOf(shown.signed.header, null).id;
  const isOneRun = first.runId === id.runId && sameBytes(first.manifestHash, id.manifestHash);
  if (!roster || !isOneRun || !isHeldBy(roster, shown, rosters))
    throw new ProtocolError('MANIFEST_INVALID', 'The run is not one of this circle.');
  // The old keys and timer stay until the successor's come, since it may die before it sends any.
  const old = held && sameBytes(held.manifestHash, id.manifestHash) ? known : undefined;
  const opened = openDossier({ ...shown, keyring: old?.keyring ?? null, amended: old?.amended ?? null });
  const { timerNote: note, checkpoint, isPruned } = old ?? opened;
  const keyed = withKeyring({ ...opened, timerNote: note, checkpoint, isPruned }, shown, rosters);
  return withAmended(keyed, shown.amended, rosters);
}

/** Takes a longer chain of amendments. The reducer has judged them, so its certificate is all that is checked. */
function withAmended(known: Dossier, shown: CertifiedAct | null, rosters: CertifiedRoster[]): Dossier {
  if (!shown || chainIn(shown).length <= chainIn(known.amended).length) return known;
  verifyAct('terms', shown, { run: runRefOf(known.signed), header: known.signed.header }, rosters);
  return { ...known, amended: shown };
}

/** The witnesses of a circle whose runs were adopted have no more say in them here. */
function isHeldBy(
  roster: Roster,
  { signed: { header }, last }: Credentials,
  rosters: CertifiedRoster[],
): boolean {
  const isNative = isOfCircle(header, roster);
  if (!last) return isNative;
  const mayHave = isNative ? last.succession.basis !== 'adoption' : mayBeAdopted(header, roster);
  return mayHave && sameBytes(verifySuccession(last, rosters).founder, roster.founder);
}

/** Whether `signer` leads the epoch, or could have led it if it is an earlier one of the same run. */
function speaksFor(known: Dossier, epoch: EpochId, signer: Uint8Array, rosters: CertifiedRoster[]): boolean {
  const { id, executor } = tenureIn(known);
  if (sameEpoch(epoch, id)) return sameBytes(signer, executor);
  const roster = rosters.at(-1)?.roster;
  const isEarlier = epoch.epoch < id.epoch && sameBytes(epoch.manifestHash, id.manifestHash);
  return isEarlier && roster !== undefined && hasHadRole(roster, signer, 'executor');
}

/** A keyring replaces any of a lower rank. */
export const rankOf = (ring: Keyring | null): number =>
  ring ? 2 * ring.keys.epoch.epoch + Number(ring.keys.erased) : -1;

function withKeyring(known: Dossier, { keyring: shown }: Credentials, rosters: CertifiedRoster[]): Dossier {
  if (!shown || rankOf(shown) <= rankOf(known.keyring)) return known;
  const isFromLeader = speaksFor(known, shown.keys.epoch, shown.signer, rosters);
  if (!isFromLeader || !KEYRING.isSigned(shown.keys, shown.signer, shown.signature)) throw forged('keyring');
  return { ...known, keyring: shown };
}

/** Throws unless the core is the epoch's journal, or a stream that its executor vouches for. */
export function assertTrackOf(known: Dossier, { head: { signer }, warrant }: Track): void {
  const { id, executor } = tenureIn(known);
  const held = trackOf(known, signer)?.warrant;
  if (held && warrant && sameBytes(held, warrant)) return;
  const isJournal = sameBytes(coreKeyOf(signer), id.coreKey);
  if (isJournal ? warrant !== null : !warrant || !WARRANT.isSigned({ epoch: id, signer }, executor, warrant))
    throw forged('warrant of a stream');
  if (!isJournal && known.tracks.filter((each) => each.warrant).length === MAX_STREAMS_PER_EPOCH)
    throw new ProtocolError('ENCODING_INVALID', `An epoch has at most ${MAX_STREAMS_PER_EPOCH} streams.`);
}

export function trackOf({ tracks }: Dossier, signer: Uint8Array): Track | undefined {
  return tracks.find(({ head }) => sameBytes(head.signer, signer));
}

/** How an offered head stands to the last one taken for its core. */
export type Lineage = 'extends' | 'precedes' | 'conflicts';

export interface Vote {
  store: Dossier;
  refused?: 'sealed' | 'conflict' | 'keyless';
}

/** A witness takes only heads that extend all that it has taken in this epoch, and none once it is sealed. */
export function acknowledge(known: Dossier, offered: Track, lineage: Lineage): Vote {
  if (known.sealed || known.abstains) return { store: known, refused: 'sealed' };
  if (lineage === 'conflicts') return { store: known, refused: 'conflict' };
  // Blocks that no successor could open are not durable.
  if (known.keyring?.keys.epoch.epoch !== tenureIn(known).id.epoch)
    return { store: known, refused: 'keyless' };
  if (lineage === 'precedes') return { store: known };
  const others = known.tracks.filter(({ head }) => !sameBytes(head.signer, offered.head.signer));
  return { store: { ...known, tracks: sorted([...others, offered], ({ head }) => head.signer) } };
}

/**
 * A final checkpoint is on the history that every closure keeps. So even a sealed witness moves up to it, from behind
 * it or from a rival branch, and no seal need name a head that has been pruned. `lineage` is that of its head.
 */
export function withCheckpoint(known: Dossier, final: FinalCheckpoint, lineage: Lineage): Dossier {
  const { epoch, head } = checkpointIn(final);
  if (!head || lineage === 'precedes' || !sameEpoch(epoch, tenureIn(known).id))
    return { ...known, checkpoint: final };
  const streams = known.tracks.filter(({ warrant }) => warrant !== null);
  const tracks = sorted([...streams, { head, warrant: null }], (each) => each.head.signer);
  return { ...known, checkpoint: final, tracks };
}

/** Takes the executor's word that the run has ended, once the blocks that say so are here. */
export function withEnding(known: Dossier, shown: Ending | null): Dossier {
  if (!shown || known.ending || shown.length > (journalHeadIn(known)?.length ?? 0)) return known;
  const { id, executor } = tenureIn(known);
  if (!ENDING.isSigned({ epoch: id, length: shown.length }, executor, shown.signature))
    throw forged('ending');
  return { ...known, ending: shown };
}

/** Takes the executor's word on its next timer, once the blocks that set it are here. */
export function withTimerNote(known: Dossier, shown: TimerNote | null, rosters: CertifiedRoster[]): Dossier {
  if (!shown) return known;
  const [{ next, signer }, held] = [shown, known.timerNote?.next];
  const isNews = !held || (next.epoch.epoch - held.epoch.epoch || next.length - held.length) > 0;
  const isAhead =
    sameEpoch(next.epoch, tenureIn(known).id) && next.length > (journalHeadIn(known)?.length ?? 0);
  if (!isNews || isAhead) return known;
  if (!speaksFor(known, next.epoch, signer, rosters) || !NEXT_TIMER.isSigned(next, signer, shown.signature))
    throw forged('note of the next timer');
  return { ...known, timerNote: shown };
}

/** Sealing is for good: no answer from the executor undoes it. Undefined if the basis is not one for this epoch. */
export function sealOn(known: Dossier, grounds: Basis, roster: Roster): Dossier | undefined {
  if (known.sealed) return known;
  return isBasisFor(tenureIn(known), charterIn(known), grounds, roster)
    ? { ...known, sealed: grounds }
    : undefined;
}

/** For the first event in which a circle's reducer meets a run that it adopted. */
export const adoptionIn = ({ last }: Credentials): Credentials['last'] =>
  last?.succession.basis === 'adoption' ? last : null;

/** The checkpoint of the run's end, once this holder has that. */
export function lastCheckpointOf(of: Dossier | undefined): Checkpoint | undefined {
  const checkpoint = of?.checkpoint && checkpointIn(of.checkpoint);
  return checkpoint?.isEnd ? checkpoint : undefined;
}
