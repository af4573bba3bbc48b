import { dayOf } from '../../../core/protocol/timer.ts';
import { NO_WAKES, RECEIPT } from '../../../core/protocol/wake-receipt.ts';
import { CIRCLE, type LEADER } from '../../core/protocol/circle.ts';

export function receiptOf(by: typeof LEADER, delivered: number, { name = 'acme', date = '2026-03-02' } = {}) {
  const receipt = {
    circle: CIRCLE,
    executor: by!.publicKey,
    service: { name, url: 'https://wake.test' },
    day: dayOf(Date.parse(date)),
    wakes: [],
    tally: { ...NO_WAKES, delivered, lateness: [delivered] },
  };
  return { receipt, signature: RECEIPT.sign(receipt, by!) };
}
