import { randomUUID } from 'node:crypto';
import { parseMagnet } from '../../core/blobs/magnet.ts';
import type { ContractSheet, OfferSheet } from '../../core/coordination/custody/documents.ts';
import type { ContractReport } from '../../core/coordination/custody/report.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import type { Quote } from '../../roles/blindpeer/routes.ts';
import type { Audit } from '../../roles/executor/custody/audit.ts';
import { Client, type ClientOptions } from '../client.ts';
import { type CommonOptions, print, problemsOf, table } from '../output.ts';
import { moneyOf, percentOf, sizeOf, timeOf } from '../quantities.ts';
import { addressOf, readCa, vendorDirectory } from '../vendor-address.ts';

export type Listing = { contracts: ContractReport[] };

export const contractPath = (name: string, rest = ''): string =>
  `/v1/custody/${encodeURIComponent(name)}${rest}`;

export const custodianAt = (options: ClientOptions): Client =>
  new Client({ ...options, data: vendorDirectory(options, 'blindpeer') ?? options.data }, 'blind peer');

const priceOf = ({ price, currency, unitBytes, periodMs }: OfferSheet): string =>
  `${moneyOf(price, currency)} for each ${sizeOf(unitBytes)} begun, every ${timeOf(periodMs)}`;

export async function offer(
  origin: string | undefined,
  options: CommonOptions & { config?: string; ca?: string },
): Promise<void> {
  const quote =
    origin === undefined
      ? await custodianAt(options).call<Quote>('/v1/offer')
      : await quoteAt(origin, options);
  print(options, quote, () => [
    ...table([
      ['Custodian', [quote.label, quote.custodian].filter(Boolean).join(', ')],
      ['Price', priceOf(quote)],
      [
        'Settled by',
        `${quote.rails.join(' or ')}, due in ${timeOf(quote.dueMs)}${quote.payTo && `, to ${quote.payTo}`}`,
      ],
      [
        'Audits',
        `${quote.challenges} a period by each witness, of ${quote.ranges} ranges, answered within ${timeOf(quote.responseMs)}`,
      ],
      ['Term', `at most ${quote.maxPeriods} periods, and the data stays ${timeOf(quote.keepMs)} longer`],
      ['For sale', sizeOf(quote.freeBytes)],
    ]),
    '',
    `A circle takes it with: freehold custody hire NAME ${origin ?? 'URL'} --offer ${quote.id}`,
  ]);
}

async function quoteAt(
  origin: string,
  options: CommonOptions & { config?: string; ca?: string },
): Promise<Quote> {
  const [{ configFor }, { createLog }, { describeOffer }, { withQuote }] = await Promise.all([
    import('./membership.ts'),
    import('../../core/node/node.ts'),
    import('../../core/coordination/custody/documents.ts'),
    import('../../core/coordination/custody/quote.ts'),
  ]);
  const { network, log_level } = await configFor(options);
  return withQuote(
    await addressOf(origin, options.ca, network),
    createLog('custody', log_level),
    ({ signed, freeBytes }) => Promise.resolve({ ...describeOffer(signed.offer), freeBytes }),
  );
}

export async function hire(
  name: string,
  url: string,
  options: ClientOptions & {
    offer?: string;
    quota?: number;
    core?: object;
    blob?: string;
    term?: number;
    rail?: string;
    ca?: string;
  },
): Promise<void> {
  const { core, rail, term, quota } = options;
  const blob = options.blob === undefined ? undefined : toHex(parseMagnet(options.blob).infohash);
  const body = {
    name,
    url,
    blob,
    core,
    rail,
    offer: options.offer,
    ca: await readCa(options.ca),
    request_id: randomUUID(),
    quota_bytes: quota,
    term_seconds: term && term / 1000,
  };
  const made = await new Client(options).call<ContractSheet>('/v1/custody', { body });
  print(options, made, () => [
    ...table([
      ['Contract', `${made.name}, ${made.id}`],
      [
        'Holds',
        `${made.subject === 'circle' ? 'the whole circle' : made.subject}, up to ${sizeOf(made.quotaBytes)}`,
      ],
      ['Price', `${priceOf(made.offer)}, by ${made.rail}`],
      ['Term', `${made.startsAt} to ${made.endsAt}`],
    ]),
    '',
    'The copy is of use only with the keys from `freehold backup FILE --recovery-keys`.',
  ]);
}

export function listingLines({ contracts }: Listing): string[] {
  if (contracts.length === 0)
    return ['There is no contract. A circle makes one with `freehold custody hire NAME URL`.'];
  const rows = contracts.map(
    ({ name, id, subject, state, heldBytes, coveredBytes, receipts, breaches, lastAudit, endsAt }) => [
      ...[name, id.slice(0, 12), subject.slice(0, 17), state],
      heldBytes === null
        ? '-'
        : `${sizeOf(heldBytes)} of ${coveredBytes === null ? 'more' : sizeOf(coveredBytes)}`,
      ...[String(receipts), String(breaches.length), lastAudit?.verdict ?? '-', endsAt],
    ],
  );
  const open = contracts.flatMap(({ name, invoices, offer: { currency } }) =>
    invoices
      .filter(({ state }) => state !== 'paid')
      .map(({ number, amount, state }) => [String(number), name, moneyOf(amount, currency), state]),
  );
  return [
    ...table([
      ['NAME', 'ID', 'HOLDS', 'STATE', 'HELD', 'RECEIPTS', 'BREACHES', 'LAST AUDIT', 'ENDS'],
      ...rows,
    ]),
    ...(open.length > 0 ? ['', ...table([['INVOICE', 'CONTRACT', 'AMOUNT', 'STATE'], ...open])] : []),
    ...problemsOf(contracts.map(({ name, problem }) => [name, problem])),
  ];
}

export async function list(options: ClientOptions): Promise<void> {
  const listing = await new Client(options).call<Listing>('/v1/custody');
  print(options, listing, () => listingLines(listing));
}

export async function audit(contract: string | undefined, options: ClientOptions): Promise<void> {
  const done = await new Client(options).call<{ contracts: Audit[] }>('/v1/custody/audits', {
    body: { contract },
  });
  const rows = done.contracts.map(({ name, verdict, witnesses, ranges, chance }) => [
    ...[
      name,
      verdict,
      `${witnesses.filter((each) => each.verdict === 'pass').length} of ${witnesses.length}`,
    ],
    ...[String(ranges), percentOf(chance)],
  ]);
  print(options, done, () =>
    rows.length === 0
      ? ['No contract is in force.']
      : [
          ...table([
            ['NAME', 'VERDICT', 'WITNESSES PASSED', 'RANGES', 'CHANCE OF CATCHING A 1% LOSS'],
            ...rows,
          ]),
          ...problemsOf(done.contracts.map(({ name, reason }) => [name, reason])),
        ],
  );
  if (done.contracts.some(({ verdict }) => verdict !== 'pass')) process.exitCode = 1;
}

export async function end(name: string, options: ClientOptions): Promise<void> {
  const ended = await new Client(options).call<Listing>(contractPath(name), { method: 'DELETE' });
  print(options, ended, () =>
    ended.contracts.map(
      (each) =>
        `${each.name} (${each.id.slice(0, 12)}) ${each.state === 'ended' ? 'ended' : 'ends'} at ${each.endsAt}.`,
    ),
  );
}
