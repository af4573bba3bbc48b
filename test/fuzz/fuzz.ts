import { isDeepStrictEqual } from 'node:util';
import { FreeholdError } from '../../core/node/errors.ts';
import { Chance } from '../sim/chance.ts';
import { mutate } from './mutate.ts';

export interface Target {
  name: string;
  /** Each must be accepted. */
  samples: Uint8Array[];
  /** Refuses by a coded error, or by returning undefined. */
  parse(input: Buffer): unknown;
  /** For what is signed: a changed input that is accepted must still say the same. */
  isSealed?: boolean;
}

/** Throws at the first input that is neither read nor refused with a code. */
export async function fuzz({ name, samples, parse, isSealed }: Target, inputs: number, seed: number) {
  const chance = new Chance(seed);
  const meanings: unknown[] = [];
  for (const sample of samples) meanings.push(await parse(Buffer.from(sample)));
  if (meanings.length === 0 || meanings.includes(undefined))
    throw new Error(`${name} lacks a sample that it accepts.`);
  const tally = { accepted: 0, refused: 0, slowestMs: 0 };
  for (let count = 0; count < inputs; count++) {
    const input = mutate(samples, chance);
    const failure = (what: string, cause?: unknown) =>
      new Error(
        `${name} ${what} at input ${count} of seed ${seed}: ${input.subarray(0, 200).toString('hex')}`,
        { cause },
      );
    const beganAtMs = performance.now();
    let meaning: unknown;
    try {
      meaning = await parse(input);
    } catch (error) {
      if (FreeholdError.from(error).code === 'INTERNAL') throw failure('threw without a code', error);
    }
    tally.slowestMs = Math.max(tally.slowestMs, performance.now() - beganAtMs);
    tally[meaning === undefined ? 'refused' : 'accepted']++;
    if (isSealed && meaning !== undefined && !meanings.some((each) => isDeepStrictEqual(each, meaning)))
      throw failure('accepted a forgery');
  }
  return tally;
}
