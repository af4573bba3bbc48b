// How a new circle takes the runs of one whose witnesses are gone. Nobody seals their epochs, so this is a break in
// authority: it rests on the recovery key alone, and stays in each run's chain of closures for all to see.
import { sorted } from './codec.ts';
import { type CertifiedSuccession, FINAL, type Succession } from './epoch.ts';
import {
  type CertifiedRoster,
  foundingRoster,
  hashRoster,
  ROSTER,
  type Roster,
  witnessSetOf,
} from './roster.ts';
import type { KeyPair } from './signature.ts';

export interface Adopter {
  founder: KeyPair;
  name: string;
  party: string;
  recovery: KeyPair;
  /** Forgotten once the runs are adopted, so that the founder cannot go round its own witnesses later. */
  signer: KeyPair;
}

/** The first roster of the new circle. It goes on from the last of the old one. */
export function adoptingRoster(
  last: Roster,
  { founder, name, party, recovery, signer }: Adopter,
): CertifiedRoster {
  const roster: Roster = {
    ...foundingRoster({ key: founder.publicKey, name, party }, recovery.publicKey),
    version: last.version + 1,
    generation: last.generation,
    adoption: { previous: hashRoster(last), signer: signer.publicKey },
  };
  const signatures = [founder, recovery].map((by) => ({
    signer: by.publicKey,
    signature: ROSTER.sign(roster, by),
  }));
  return { roster, signatures: sorted(signatures, (by) => by.signer) };
}

export function signAdoption(
  fields: Omit<Succession, 'basis' | 'executor'>,
  roster: Roster,
  signer: KeyPair,
): CertifiedSuccession {
  const succession: Succession = { ...fields, basis: 'adoption', executor: roster.founder };
  const adopted = { succession, witnessSet: witnessSetOf(roster) };
  return { ...adopted, signatures: [{ signer: signer.publicKey, signature: FINAL.sign(adopted, signer) }] };
}
