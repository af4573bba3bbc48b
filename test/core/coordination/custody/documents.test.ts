import { expect, it } from 'vitest';
import { csvOfInvoice, invoiceOf, verifyDocument } from '../../../../core/coordination/custody/documents.ts';
import { CHAIN } from '../../protocol/circle.ts';
import { contractOf, demandOf, words } from '../../protocol/custody/contracts.ts';

const file = contractOf({ offer: { label: '=HYPERLINK("x")', payTo: '+49\r\n1;2' } });
const invoice = invoiceOf({ rosters: CHAIN, file, demand: demandOf(file, [words(file, 0), words(file, 1)]) });

function edited(edit: (shown: any) => unknown) {
  const shown = JSON.parse(JSON.stringify(invoice));
  edit(shown);
  return shown;
}

it('verifies after a trip through JSON', () => {
  expect(verifyDocument(edited(() => undefined))).toMatchObject({ amount: 500, currency: 'USD' });
});

it.each([
  ['a larger sum', edited((shown) => shown.amount++), 'EVIDENCE_INVALID'],
  [
    'another account to pay into',
    edited(({ contract }) => (contract.offer.payTo = 'mine')),
    'EVIDENCE_INVALID',
  ],
  ['an added line', edited(({ lines }) => lines.push(lines[0])), 'EVIDENCE_INVALID'],
  ['an added field', edited((shown) => (shown.note = 'Pay twice.')), 'EVIDENCE_INVALID'],
  [
    'evidence that is cut short',
    edited((shown) => (shown.evidence = shown.evidence.slice(0, -8))),
    'EVIDENCE_INVALID',
  ],
  ['the wrong kind', edited((shown) => (shown.kind = 'record')), 'EVIDENCE_INVALID'],
  ['nothing in it', null, 'EVIDENCE_INVALID'],
  ['a later format', edited((shown) => (shown.format = 2)), 'FORMAT_UNSUPPORTED'],
])('is refused with %s', (_, shown, code) => {
  expect(() => verifyDocument(shown)).toThrow(expect.objectContaining({ code }));
});

it('keeps text as text in CSV, and money in whole numbers', () => {
  const [head, first, ...rest] = csvOfInvoice(invoice).split('\r\n');
  expect([head!.split(',').at(-1), rest.length]).toEqual(['amount', 2]);
  expect(first).toMatch(/^1,[^,]+,"'=HYPERLINK\(""x""\)","'\+49 {2}1;2",.*,USD,250,,1,250$/);
});
