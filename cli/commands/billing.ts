import type { Invoice, RecordSheet } from '../../core/coordination/custody/documents.ts';
import { parseJson, readText } from '../../core/node/user-text.ts';
import { Client, type ClientOptions } from '../client.ts';
import { type CommonOptions, print, table } from '../output.ts';
import { moneyOf, sizeOf } from '../quantities.ts';
import { contractPath, custodianAt, type Listing, listingLines } from './custody.ts';

const MAX_DOCUMENT_BYTES = 256 * 1024 * 1024;

const documents = (): Promise<typeof import('../../core/coordination/custody/documents.ts')> =>
  import('../../core/coordination/custody/documents.ts');

const partiesOf = ({ contract }: Invoice | RecordSheet): string[][] => [
  ['Custodian', [contract.offer.label, contract.offer.custodian].filter(Boolean).join(', ')],
  ['Customer', `circle ${contract.circle}`],
  ['Contract', `${contract.name}, ${contract.id}`],
];

function invoiceLines(shown: Invoice): string[] {
  const { number, issuedAt, amount, currency, contract, lines } = shown;
  const rows = lines.map((line) => [
    ...[String(line.period), line.from, sizeOf(line.bytes), moneyOf(line.price, currency)],
    line.tickets === null ? '-' : `${line.quantity} of ${line.tickets}`,
    moneyOf(line.amount, currency),
  ]);
  return [
    ...table([['Invoice', `${number}, of ${issuedAt}`], ...partiesOf(shown)]),
    '',
    ...table([['PERIOD', 'FROM', 'HELD', 'PRICE', 'TICKETS WON', 'AMOUNT'], ...rows]),
    '',
    `Total: ${moneyOf(amount, currency)}${contract.offer.payTo && `, to ${contract.offer.payTo}`}`,
  ];
}

/** Whoever shows a record may leave out what it dislikes. That shows as periods that are over, with nothing for them. */
function unaccountedIn({ contract, receipts, breaches }: RecordSheet): number[] {
  const over = Math.min(
    Math.floor((Date.now() - Date.parse(contract.startsAt)) / contract.offer.periodMs),
    contract.periods,
  );
  const ruled = new Set([...receipts, ...breaches.map(({ period }) => period)]);
  return Array.from({ length: Math.max(0, over) }, (_, period) => period).filter(
    (period) => !ruled.has(period),
  );
}

function recordLines(shown: RecordSheet): string[] {
  const { contract, receipts, breaches, invoices } = shown;
  return table([
    ...partiesOf(shown),
    [
      'Term',
      `${contract.startsAt} to ${contract.endsAt}${contract.endedBy ? `, by the ${contract.endedBy}'s notice` : ''}`,
    ],
    [
      'Periods',
      `${receipts.length} with a receipt, ${breaches.length} with a breach, ${unaccountedIn(shown).length} over with neither`,
    ],
    ...breaches.map(({ period, from, verdict }) => [
      'Breach',
      `${verdict} in period ${period}, from ${from}`,
    ]),
    ...invoices.map(({ number, amount, state }) => [
      `Invoice ${number}`,
      `${moneyOf(amount, contract.offer.currency)}, ${state}`,
    ]),
  ]);
}

export async function invoice(
  contract: string | undefined,
  options: ClientOptions & { number?: number; csv?: boolean },
): Promise<void> {
  const client = custodianAt(options);
  const { invoice: shown, isNew } = options.number
    ? { invoice: await client.call<Invoice>(`/v1/invoices/${options.number}`), isNew: undefined }
    : await client.call<{ invoice: Invoice; isNew: boolean }>('/v1/invoices', { body: { contract } });
  if (isNew === false) console.error(`There is no new receipt, so this is invoice ${shown.number} again.`);
  if (options.csv) process.stdout.write((await documents()).csvOfInvoice(shown));
  else print(options, shown, () => invoiceLines(shown));
}

export async function paid(
  name: string,
  number: number,
  options: ClientOptions & { reference: string },
): Promise<void> {
  const body = { number, reference: options.reference };
  const listing = await new Client(options).call<Listing>(contractPath(name, '/payments'), { body });
  print(options, listing, () => [
    `Signed that invoice ${number} has been paid.`,
    '',
    ...listingLines(listing),
  ]);
}

export async function record(name: string, options: ClientOptions): Promise<void> {
  const shown = await new Client(options).call<RecordSheet>(contractPath(name, '/record'));
  print(options, shown, () => recordLines(shown));
}

export async function verify(file: string, options: CommonOptions): Promise<void> {
  const checked = (await documents()).verifyDocument(
    parseJson(await readText(file, MAX_DOCUMENT_BYTES), file),
  );
  const gaps = checked.kind === 'record' && { unaccounted: unaccountedIn(checked) };
  print(options, { valid: true, ...checked, ...gaps, evidence: undefined }, () => [
    ...(checked.kind === 'invoice' ? invoiceLines(checked) : recordLines(checked)),
    '',
    `Both parties signed the contract, and its witnesses signed for all that this ${checked.kind} rests on.`,
  ]);
}
