import { expect, it } from 'vitest';
import { toHex } from '../../../core/protocol/bytes.ts';
import {
  csvOf,
  type Statement,
  statementOf,
  usageOf,
  verifyStatement,
} from '../../../roles/wake/statement.ts';
import { CHAIN, CIRCLE, LEADER, STANDBY, WITNESSES } from '../../core/protocol/circle.ts';
import { coded } from '../../core/protocol/coded.ts';
import { receiptOf } from './receipts.ts';

const statementFrom = (...receipts: ReturnType<typeof receiptOf>[]): Statement =>
  JSON.parse(
    JSON.stringify(
      statementOf('2026-03-01', '2026-03-31', [usageOf(toHex(CIRCLE), 'Shop', { rosters: CHAIN, receipts })]),
    ),
  );
const honest = () => statementFrom(receiptOf(LEADER, 3), receiptOf(STANDBY, 4));
function edited(edit: (statement: any) => unknown) {
  const statement = honest();
  edit(statement);
  return statement;
}

it('sums the receipts of every executor, and verifies', () => {
  expect(verifyStatement(honest()).customers).toMatchObject([
    { delivered: 7, lines: [{ executor: 'executor-0' }, {}] },
  ]);
});

it.each<[string, unknown, string]>([
  ['a raised total', edited(({ customers }) => customers[0].delivered++), 'not those of the receipts'],
  [
    'a raised line',
    edited(({ customers }) => customers[0].lines[0].delivered++),
    'not those of the receipts',
  ],
  ['a customer twice', edited(({ customers }) => customers.push(customers[0])), 'twice'],
  [
    "another circle's receipts",
    edited(({ customers }) => (customers[0].circle = '0'.repeat(64))),
    'not signed',
  ],
  ['no rosters', edited(({ customers }) => (customers[0].rosters = 'AQA=')), 'missing'],
  ['two receipts of one day', statementFrom(receiptOf(LEADER, 3), receiptOf(LEADER, 4)), 'twice'],
  [
    'a receipt of another month',
    statementFrom(receiptOf(LEADER, 3, { date: '2026-02-28' })),
    'outside the period',
  ],
  ["a witness's receipt", statementFrom(receiptOf(WITNESSES[0], 3)), 'not signed'],
  [
    'a changed receipt',
    statementFrom({ ...receiptOf(LEADER, 9), signature: receiptOf(LEADER, 3).signature }),
    'not signed',
  ],
  ['something else', [1], 'not a statement'],
])('refuses %s', (_, shown, reason) =>
  expect(() => verifyStatement(shown)).toThrow(coded('STATEMENT_INVALID', reason)),
);

it('refuses a later format by name', () => {
  expect(() => verifyStatement({ format: 2 })).toThrow(coded('FORMAT_UNSUPPORTED', 'format 2'));
});

it("keeps a customer's text as text in CSV", () => {
  const [, row, end] = csvOf(statementFrom(receiptOf(LEADER, 3, { name: '\t=SUM(1,"2")\r\n\x1b[2J' }))).split(
    '\r\n',
  );
  expect(row).toContain(`,2026-03-02,"' =SUM(1,""2"")   [2J",https://wake.test,executor-0,3,0,0,0,0,0,0,0,`);
  expect(end).toBe('');
});
