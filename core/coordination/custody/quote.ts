import { KEY_BYTES, randomBytes } from '../../keys/cipher.ts';
import { FreeholdError, messageOf } from '../../node/errors.ts';
import type { Logger } from '../../node/node.ts';
import { toHex } from '../../protocol/bytes.ts';
import type { Infer } from '../../protocol/codec.ts';
import { verifyOffer } from '../../protocol/custody/offer.ts';
import { keyPairFromSeed } from '../../protocol/signature.ts';
import { type Address, type Visit, visit } from '../vendors/visit.ts';
import { QUOTE } from './calls.ts';

/** Gets a custodian's offer, as a stranger, and keeps the link for whatever follows from it. */
export function withQuote<T>(
  address: Address,
  log: Logger,
  use: (quote: Infer<typeof QUOTE.answer>, link: Visit) => Promise<T>,
): Promise<T> {
  return visit(address, { keyPair: keyPairFromSeed(randomBytes(KEY_BYTES)), log }, async (link) => {
    const quote = await link.ask(QUOTE, {}).catch((error: unknown) => {
      throw new FreeholdError('HIRE_FAILED', `${address.url} makes no offer of custody: ${messageOf(error)}`);
    });
    if (toHex(verifyOffer(quote.signed).custodian) !== link.vendor)
      throw new FreeholdError('HIRE_FAILED', `${address.url} shows the offer of another custodian.`);
    return use(quote, link);
  });
}
