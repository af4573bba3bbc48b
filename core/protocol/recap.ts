// The reducer's whole state after some blocks of the ledger, in an order that every witness arrives at.
import { act } from './acts/act.ts';
import { type Infer, list, struct, uint, union } from './codec.ts';
import { breach } from './custody/attestation.ts';
import { hash32 } from './hash.ts';
import { standing } from './reducer.ts';
import { roster } from './roster.ts';

export const recapRow = union('row of a recap', {
  roster: { roster },
  standing: { standing },
  breach: { breach },
  act: { number: uint, act },
  /** How many acts there have been, with those that are forgotten. */
  acts: { count: uint },
});
export type RecapRow = Infer<typeof recapRow>;

/** The rows are in blobs. */
export const recap = struct({ position: uint, parts: list(hash32, 65_536) });
export type Recap = Infer<typeof recap>;
