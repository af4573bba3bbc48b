// What a journal needs of its circle. core/coordination supplies it.
import type { FreeholdError } from '../node/errors.ts';
import type { Credentials, Dossier, Ending, Keyring } from '../protocol/dossier.ts';
import type { CertifiedSuccession } from '../protocol/epoch.ts';
import type { AckLevel } from '../protocol/manifest.ts';
import type { Page } from '../protocol/page.ts';
import type { Timer } from '../protocol/timer.ts';

export const SURVIVABLE: AckLevel = { type: 'survivable' };

export interface StoredCore {
  signer: Uint8Array;
  length: number;
  page(start: number): Promise<Page>;
}

/** Takes one epoch's cores from this disk to each level of durability. */
export interface Custody {
  /** Whether a successor would find everything. */
  readonly isCertified: boolean;
  stored(core: StoredCore, from: number): void;
  ended(length: number): Ending;
  owes(length: number, timer: Timer | null): void;
  rekeyed(keyring: Keyring): void;
  amended(amended: Credentials['amended']): void;
  reach(level: AckLevel): Promise<void>;
  close(reason: FreeholdError): void;
}

export interface Custodian {
  leads(run: Credentials): boolean;
  lead(run: Credentials, onFenced: (reason: FreeholdError) => void): Custody;
  /** For an epoch of its own whose key this node has lost. */
  succeedItself(run: Credentials): Promise<void>;
  /** Brings the closed epochs into the archive. */
  past(dossier: Dossier): Promise<CertifiedSuccession[]>;
  /** Another executor's run, once all that is here of it is durable. Undefined while it changes hands. */
  certify(runId: string): Promise<Dossier | undefined>;
}
