// Which histories a closure may choose, given the seals that it carries.
import { sameBytes, toHex } from './bytes.ts';
import { type Infer, struct } from './codec.ts';
import { type EpochId, epochId, heads, sameEpoch } from './epoch.ts';
import { hash32 } from './hash.ts';
import { coreKeyOf, type SignedHead } from './head.ts';
import { ackThreshold, finalityQuorum, keysOf, type Roster } from './roster.ts';
import { statement } from './signature.ts';
import { type Cut, EMPTY_CUT, sameCut } from './tree.ts';

/** A witness's word that these are the last heads that it acknowledged in the epoch, and ever will. */
export const seal = struct({ epoch: epochId, witnessSet: hash32, heads });
export type Seal = Infer<typeof seal>;
export const SEAL = statement('seal', seal);

export interface Electorate {
  witnesses: number;
  /** How many are sure to stand for whatever is certified. */
  threshold: number;
}

/** When a witness leaves, only a majority of the rest take over its votes, however many a certificate needs. */
export function electorateOf(roster: Roster, faultyWitnesses: number): Electorate {
  const witnesses = keysOf(roster, 'witness').length;
  const hasLostOne = roster.former.some(({ role }) => role === 'witness');
  const threshold = hasLostOne ? finalityQuorum(witnesses) : ackThreshold(witnesses, faultyWitnesses);
  return { witnesses, threshold };
}

/** Where `other` leaves `chosen`, as `departureOf` names it. */
export type Departure = (coreKey: Uint8Array, other: Cut, chosen: Cut) => string | null;

/**
 * A prefix is possibly certified if the seals that extend it, with the witnesses that gave none, could make a
 * certificate. So a choice is safe if no such crowd leaves it together. Each departure is one seal's.
 */
export function keepsAllCertified(
  departures: (string | null)[],
  { witnesses, threshold }: Electorate,
): boolean {
  const silent = witnesses - departures.length;
  const crowdAt = (departure: string): number => departures.filter((each) => each === departure).length;
  return departures.every((departure) => departure === null || crowdAt(departure) + silent < threshold);
}

/** A witness that has acknowledged anything under another header has left the run before its first block. */
export function headerDepartures(closes: EpochId, seals: Seal[]): (string | null)[] {
  return seals.map(({ epoch, heads: named }) =>
    sameEpoch(epoch, closes) || named.length === 0 ? null : toHex(epoch.manifestHash),
  );
}

/** For each core that a seal names, by its signer, what every seal says of it. */
export function sealedHeads(closes: EpochId, seals: Seal[]): Map<string, (SignedHead | undefined)[]> {
  const bySigner = new Map<string, (SignedHead | undefined)[]>();
  for (const [voter, { epoch, heads: named }] of seals.entries()) {
    for (const head of sameEpoch(epoch, closes) ? named : []) {
      const votes = bySigner.get(toHex(head.signer)) ?? seals.map(() => undefined);
      bySigner.set(toHex(head.signer), votes.with(voter, head));
    }
  }
  return bySigner;
}

/** The seal rule, for the header and for every core of the epoch. */
export function obeysSealRule(
  { closes, heads: chosen }: { closes: EpochId; heads: SignedHead[] },
  seals: Seal[],
  electorate: Electorate,
  departure: Departure,
): boolean {
  const cuts = new Map(chosen.map((head) => [toHex(head.signer), head]));
  const keepsCore = ([signer, votes]: [string, (SignedHead | undefined)[]]): boolean => {
    const end = cuts.get(signer) ?? EMPTY_CUT;
    const leaves = (head: SignedHead | undefined): string | null =>
      !head || sameCut(head, end) ? null : departure(coreKeyOf(head.signer), head, end);
    return keepsAllCertified(votes.map(leaves), electorate);
  };
  return (
    keepsAllCertified(headerDepartures(closes, seals), electorate) &&
    [...sealedHeads(closes, seals)].every(keepsCore)
  );
}

export function headOf(among: SignedHead[], coreKey: Uint8Array): SignedHead | undefined {
  return among.find(({ signer }) => sameBytes(coreKeyOf(signer), coreKey));
}
