import {
  type Answer,
  bindingOf,
  type Challenge,
  MAX_BLOCKS_PER_RANGE,
  type Portion,
} from '../../core/coordination/custody/possession.ts';
import { infohashOfInfo } from '../../core/coordination/custody/shelf.ts';
import { atMost } from '../../core/node/at-most.ts';
import { codeOf, FreeholdError } from '../../core/node/errors.ts';
import { MAX_PEER_MESSAGE_BYTES } from '../../core/node/peers.ts';
import type { Spot } from '../../core/protocol/custody/lot.ts';
import type { Vault } from './vault.ts';

const RANGES_AT_ONCE = 16;
const MISSING: Portion = { type: 'missing' };

/** Any other failure may pass, and is no reason to say that data is lost. The challenge is then put again. */
export const isLoss = (error: unknown): boolean =>
  ['BLOCK_UNAVAILABLE', 'DECRYPTION_FAILED', 'ENOENT'].includes(codeOf(error) ?? '');

/** Reads from the vault and from nowhere else. What it lacks, it says that it lacks. */
export async function answer(vault: Vault, put: Challenge): Promise<Answer> {
  const portions = put.spots.map(() => MISSING);
  let size = 0;
  await atMost(RANGES_AT_ONCE, [...put.spots.entries()], async ([index, spot]) => {
    if (size > MAX_PEER_MESSAGE_BYTES || spot.count > MAX_BLOCKS_PER_RANGE)
      throw new FreeholdError('LIMIT_EXCEEDED', 'The challenge asks for more than an answer can hold.');
    const portion = await portionAt(vault, spot).catch((error: unknown) =>
      isLoss(error) ? MISSING : Promise.reject(error as Error),
    );
    if (portion.type === 'blocks') size += portion.blocks.reduce((sum, { length }) => sum + length, 0);
    portions[index] = portion;
  });
  return { portions, binding: bindingOf(put, portions) };
}

async function portionAt({ archive, blobs }: Vault, { holding, start, count }: Spot): Promise<Portion> {
  if (holding.type === 'core')
    return { type: 'blocks', ...(await archive.copies.prove(holding.head, start, start + count)) };
  if (holding.type === 'blob')
    return { type: 'leaf', ...(await blobs.prove(infohashOfInfo(holding), holding.size, start)) };
  const credentials = await archive.get(holding.runId);
  return credentials ? { type: 'keys', credentials } : MISSING;
}
