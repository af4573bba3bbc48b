// The successor's side of the seal rule: which history of each core to keep, with the proofs for the reducer.
import type { Copies, History } from '../journal/copies.ts';
import { sameBytes, toHex } from '../protocol/bytes.ts';
import type { CoreCut, EventOf } from '../protocol/coordination-events.ts';
import { type Dossier, tenureIn, type Track } from '../protocol/dossier.ts';
import type { EpochId } from '../protocol/epoch.ts';
import { coreKeyOf, type SignedHead } from '../protocol/head.ts';
import type { Roster } from '../protocol/roster.ts';
import {
  type Electorate,
  electorateOf,
  headerDepartures,
  keepsAllCertified,
  type Seal,
  sealedHeads,
} from '../protocol/seal-rule.ts';
import { type Branch, departureOf, sameCut } from '../protocol/tree.ts';

export interface Choice {
  heads: SignedHead[];
  relations: EventOf<'closure'>['relations'];
}

export interface Ballot {
  closes: EpochId;
  seals: Seal[];
  electorate: Electorate;
  /** Heads that the successor holds besides. They may be longer than any that a sealed witness has. */
  own: SignedHead[];
  certified: CoreCut[];
}

export const electorateFor = ({ signed }: Dossier, roster: Roster): Electorate =>
  electorateOf(roster, signed.header.policy.faultyWitnesses);

/** Where a creation was tried at two executors, the rule chooses between their headers too. Undefined while both may be certified. */
export function chooseHeader(
  votes: Dossier[],
  ours: Dossier,
  seals: Seal[],
  roster: Roster,
): Dossier | undefined {
  return [...votes.filter(({ tracks }) => tracks.length > 0), ours].find((each) =>
    keepsAllCertified(headerDepartures(tenureIn(each).id, seals), electorateFor(each, roster)),
  );
}

/** Every head must be in `copies`. Undefined while two prefixes that conflict may both be certified. */
export async function chooseCuts(copies: Copies, ballot: Ballot): Promise<Choice | undefined> {
  // The header was chosen by all the seals, and some may have been left out since.
  if (!keepsAllCertified(headerDepartures(ballot.closes, ballot.seals), ballot.electorate)) return undefined;
  const votesBySigner = sealedHeads(ballot.closes, ballot.seals);
  for (const { signer } of ballot.own) {
    if (!votesBySigner.has(toHex(signer)))
      votesBySigner.set(
        toHex(signer),
        ballot.seals.map(() => undefined),
      );
  }
  const choice: Choice = { heads: [], relations: [] };
  for (const [signer, votes] of [...votesBySigner].sort(([a], [b]) => (a < b ? -1 : 1))) {
    const candidates = [...votes, ...ballot.own.filter((head) => toHex(head.signer) === signer)]
      .filter((head) => head !== undefined)
      .sort((a, b) => b.length - a.length);
    const branches = new Map<string, Promise<Branch>>();
    const branchOf = (history: History): Promise<Branch> => {
      const branch = branches.get(toHex(history.treeHash)) ?? copies.branch(history);
      branches.set(toHex(history.treeHash), branch);
      return branch;
    };
    let kept: Choice | undefined;
    for (const candidate of candidates)
      kept ??= await tryCandidate(candidate, votes, ballot, copies, branchOf);
    if (!kept) return undefined;
    choice.heads.push(...kept.heads);
    choice.relations.push(...kept.relations);
  }
  return choice;
}

/** Each head with the warrant that `known` has for its core. */
export function tracksOf(heads: SignedHead[], known: Track[]): Track[] {
  return heads.map((head) => ({
    head,
    warrant: known.find((track) => sameBytes(track.head.signer, head.signer))?.warrant ?? null,
  }));
}

async function tryCandidate(
  chosen: SignedHead,
  votes: (SignedHead | undefined)[],
  { electorate, certified }: Ballot,
  copies: Copies,
  branchOf: (history: History) => Promise<Branch>,
): Promise<Choice | undefined> {
  const coreKey = coreKeyOf(chosen.signer);
  const relations = new Map<string, Choice['relations'][number]>();
  const departure = async (other: History | undefined): Promise<string | null> => {
    if (!other || sameCut(other, chosen)) return null;
    const proof = (await branchOf(other)).relate(await branchOf(chosen));
    relations.set(toHex(other.treeHash), { coreKey, other, proof });
    return departureOf(other, chosen, proof);
  };
  if (!keepsAllCertified(await Promise.all(votes.map(departure)), electorate)) return undefined;
  for (const cut of certified.filter((each) => sameBytes(each.coreKey, coreKey))) {
    const history = { ...cut, signer: chosen.signer };
    if (!(await copies.has(history)) || (await departure(history)) !== null) return undefined;
  }
  return { heads: [chosen], relations: [...relations.values()] };
}
