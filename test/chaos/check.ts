// Judges a history. It shares no code with what it judges.
import { isDeepStrictEqual } from 'node:util';
import type { Effect, History, Payment } from './history.ts';

/** A circle that refuses everything breaks no other rule. */
const MIN_ACKNOWLEDGED_SHARE = 0.5;

function* oneHistory({ sightings, exports }: Payment) {
  const hashes = new Map<number, string>();
  const verified = exports.filter((each) => 'entries' in each);
  for (const { entries, transcriptHash } of [...sightings, ...verified]) {
    if ((hashes.get(entries) ?? transcriptHash) !== transcriptHash)
      yield `has two histories of ${entries} entries`;
    hashes.set(entries, transcriptHash);
  }
  const longest = Math.max(...hashes.keys());
  if (verified.some(({ entries }) => entries < longest))
    yield `has lost entries, of which ${longest} were seen`;
}

function* rightResult({ order, confirmation, sightings, exports }: Payment, effects: Effect[]) {
  if (exports.length === 0) yield 'was not exported';
  for (const each of exports) {
    if ('error' in each) yield `has an export that does not verify: ${each.error}`;
    else if (each.status !== 'completed') yield `is ${each.status} in an export`;
  }
  const endings = sightings.filter(({ status }) => status !== 'pending' && status !== 'running');
  if (endings.length === 0) yield 'never ended';
  const [charge, payout] = ['charges', 'payouts'].map((kind) => effects.find((each) => each.kind === kind));
  const expected = {
    draw: charge?.draw,
    charge: charge?.id,
    payout: payout?.id,
    confirmation,
    memo: order.memo,
  };
  if (endings.some(({ result }) => !isDeepStrictEqual(result, expected))) yield 'has the wrong result';
}

function* effectsOnce({ order }: Payment, effects: Effect[]) {
  if (new Set(effects.map(({ kind }) => kind)).size < effects.length) yield 'had an effect twice';
  if (new Set(effects.map(({ draw }) => draw)).size > 1) yield 'had effects in two histories';
  if (effects.some(({ cents }) => cents !== order.cents)) yield 'moved the wrong sum';
}

/** Says what is wrong, if anything. */
export function check({ payments, effects, knocks, rounds, crashes }: History) {
  const breaches = [...crashes];
  const books = Map.groupBy(effects, ({ reference }) => reference);
  for (const payment of payments) {
    const own = books.get(payment.order.reference) ?? [];
    books.delete(payment.order.reference);
    // A start that got no answer may have happened or not. Once it shows, it must be seen through.
    const exists = payment.isAcknowledged || own.length > 0 || payment.sightings.length > 0;
    const found = exists
      ? [...effectsOnce(payment, own), ...oneHistory(payment), ...rightResult(payment, own)]
      : [];
    for (const breach of new Set(found)) breaches.push(`${payment.runId} ${breach}.`);
  }
  for (const reference of books.keys()) breaches.push(`The bank has ${reference}, which nobody ordered.`);
  for (const { runId, epoch, isLate, answer, reachedBank } of knocks) {
    if (isLate && (reachedBank || answer === 'forwarded'))
      breaches.push(`${runId} had a request forwarded after its epoch ${epoch} was closed.`);
  }
  for (const { faults, recoveryMs } of rounds)
    if (recoveryMs === undefined) breaches.push(`No payment went through after: ${faults.join(', ')}.`);
  const acknowledged = payments.filter(({ isAcknowledged }) => isAcknowledged).length;
  if (acknowledged <= rounds.length || acknowledged < MIN_ACKNOWLEDGED_SHARE * payments.length)
    breaches.push(
      `Too little succeeded: ${acknowledged} of ${payments.length} starts, in ${rounds.length} rounds.`,
    );
  return breaches;
}
