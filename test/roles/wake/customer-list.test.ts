import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { createLog } from '../../../core/node/node.ts';
import { wakeSettings } from '../../../roles/wake/config.ts';
import { CustomerList, parseCustomers } from '../../../roles/wake/customer-list.ts';
import { coded } from '../../core/protocol/coded.ts';
import { scratch } from '../../support/scratch.ts';

const [A, B] = ['a'.repeat(64), 'b'.repeat(64)];

it('reads ids in either case, quotas, labels and comments', () => {
  expect([...parseCustomers(`# ours\n\n ${A.toUpperCase()}\t5 # Shop #1\n${B}`, 'list', 100)]).toEqual([
    [A, { label: 'Shop #1', wakesPerSecond: 5 }],
    [B, { label: '', wakesPerSecond: 100 }],
  ]);
});

it.each([A, B.slice(1), `${B} 0`, `${B} 1,000`, `${B} 1.5`, `${B} 99999`, `${B} 5 Shop`])(
  'names the line of %j',
  (line) =>
    expect(() => parseCustomers(`${A}\n${line}`, 'list', 100)).toThrow(coded('CONFIG_INVALID', 'list:2:')),
);

it.each([`${B}\noops`, ''])('keeps its customers when the file becomes %j', async (spoilt) => {
  const file = join(scratch({ list: A }), 'list');
  const settings = wakeSettings.parse({ admission: 'listed', customers_file: file });
  const list = await CustomerList.open(settings, createLog('test', 'silent'));
  writeFileSync(file, spoilt);
  await list.reload();
  expect([list.termsFor(A), list.termsFor(B)]).toEqual([{ label: '', wakesPerSecond: 1000 }, undefined]);
});
