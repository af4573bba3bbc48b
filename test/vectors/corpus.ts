import { CONTRACT } from '../../core/protocol/hash.ts';
import { encodings } from './encodings.ts';
import { hashes } from './hashes.ts';
import { journals } from './journals.ts';
import { proofs } from './proofs.ts';
import { refusals } from './refusals.ts';

/** The text of each file, by name. */
export function corpus(): Record<string, string> {
  return Object.fromEntries(
    Object.entries({ encodings, hashes, journals, proofs, refusals }).map(([name, make]) => [
      `${name}.json`,
      `${JSON.stringify({ format: 1, contract: CONTRACT, ...make() }, null, 1)}\n`,
    ]),
  );
}
