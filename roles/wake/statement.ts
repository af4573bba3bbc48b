// What a vendor bills from. Every figure is computed from receipts that the statement carries, so anyone can check it.
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { toBase64 } from '../../core/node/base64.ts';
import { dateOfDay } from '../../core/node/clock.ts';
import * as csv from '../../core/node/csv.ts';
import { FreeholdError, messageOf } from '../../core/node/errors.ts';
import { fromHex, toHex } from '../../core/protocol/bytes.ts';
import { type Codec, decode, encode } from '../../core/protocol/codec.ts';
import { type CertifiedRoster, verifyRosters } from '../../core/protocol/roster.ts';
import {
  addTallies,
  type Figures,
  figuresOf,
  NO_WAKES,
  signedReceipt,
  type SignedReceipt,
  verifyReceipt,
} from '../../core/protocol/wake-receipt.ts';
import { rostersFile, slotOfReceipt } from './receipt-book.ts';

const FORMAT = 1;

export interface Line extends Figures {
  date: string;
  /** The name and URL under which the customer hired this vendor. */
  service: string;
  url: string;
  executor: string;
  receipt: string;
}

export interface Usage extends Figures {
  circle: string;
  label: string;
  lines: Line[];
  rosters: string;
}

export interface Statement {
  format: typeof FORMAT;
  from: string;
  to: string;
  customers: Usage[];
}

const pack = <T>(codec: Codec<T>, value: T): string => toBase64(encode(codec, value));
const unpack = <T>(codec: Codec<T>, text: string): T => decode(codec, Buffer.from(text, 'base64'));

export const statementOf = (from: string, to: string, customers: Usage[]): Statement => ({
  format: FORMAT,
  from,
  to,
  customers,
});

export function usageOf(
  circle: string,
  label: string,
  held: { rosters: CertifiedRoster[]; receipts: SignedReceipt[] },
): Usage {
  const { rosters, receipts } = held;
  const names = new Map(rosters.at(-1)?.roster.members.map(({ key, name }) => [toHex(key), name]));
  const lines = receipts.map((signed): Line => {
    const { day, service, executor, tally } = signed.receipt;
    return {
      date: dateOfDay(day),
      service: service.name,
      url: service.url,
      executor: names.get(toHex(executor)) ?? toHex(executor),
      ...figuresOf(tally),
      receipt: pack(signedReceipt, signed),
    };
  });
  const total = receipts.reduce((sum, { receipt }) => addTallies(sum, receipt.tally), NO_WAKES);
  return { circle, label, ...figuresOf(total), lines, rosters: pack(rostersFile, rosters) };
}

const evidence = z.object({
  from: z.iso.date(),
  to: z.iso.date(),
  customers: z.array(
    z.looseObject({
      circle: z.string().regex(/^[0-9a-f]{64}$/),
      label: z.string(),
      rosters: z.string(),
      lines: z.array(z.looseObject({ receipt: z.string() })),
    }),
  ),
});

/** Throws unless each customer's executors signed for every figure, once, and within the period. */
export function verifyStatement(shown: unknown): Statement {
  const invalid = (why: string): FreeholdError => new FreeholdError('STATEMENT_INVALID', why);
  const { format } = z.object({ format: z.int() }).safeParse(shown).data ?? {};
  if (format !== undefined && format !== FORMAT)
    throw new FreeholdError(
      'FORMAT_UNSUPPORTED',
      `This statement has format ${format}, and this release reads format ${FORMAT}.`,
    );
  const parsed = evidence.safeParse(shown).data;
  if (!parsed || !format)
    throw invalid('This is not a statement as `freehold wake statement --json` prints it.');
  const { from, to, customers } = parsed;
  if (new Set(customers.map(({ circle }) => circle)).size < customers.length)
    throw invalid('A customer appears twice.');

  const checked = customers.map((claimed): Usage => {
    const { circle, label, lines } = claimed;
    try {
      const rosters = unpack(rostersFile, claimed.rosters);
      const receipts = lines.map(({ receipt }) => unpack(signedReceipt, receipt));
      verifyRosters(fromHex(circle), rosters);
      const roster = rosters.at(-1)?.roster;
      for (const each of receipts) {
        if (!roster) throw invalid('The rosters are missing.');
        verifyReceipt(each, roster);
      }
      if (new Set(receipts.map(slotOfReceipt)).size < receipts.length)
        throw invalid("One executor's day is counted twice.");
      const usage = usageOf(circle, label, { rosters, receipts });
      if (usage.lines.some(({ date }) => date < from || date > to))
        throw invalid('A receipt is from outside the period.');
      if (!isDeepStrictEqual(usage, claimed)) throw invalid('The figures are not those of the receipts.');
      return usage;
    } catch (error) {
      throw invalid(`Customer ${circle.slice(0, 16)}: ${messageOf(error)}`);
    }
  });
  return statementOf(from, to, checked);
}

const COLUMNS =
  'customer,label,date,service,url,executor,delivered,firsts,woke,missed,p50_ms,p90_ms,p99_ms,max_ms,receipt';

/** One row for each receipt. */
export function csvOf({ customers }: Statement): string {
  const rows = customers.flatMap(({ circle, label, lines }) =>
    lines.map(({ latenessMs: { p50, p90, p99, max }, ...line }) => ({
      ...line,
      customer: circle,
      label,
      p50_ms: p50,
      p90_ms: p90,
      p99_ms: p99,
      max_ms: max,
    })),
  );
  return csv.csvOf(rows, COLUMNS.split(','));
}
