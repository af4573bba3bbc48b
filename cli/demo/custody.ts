import { readdir, truncate, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Invoice, RecordSheet } from '../../core/coordination/custody/documents.ts';
import type { Audit } from '../../roles/executor/custody/audit.ts';
import type { Listing } from '../commands/custody.ts';
import { moneyOf, percentOf } from '../quantities.ts';
import type { Narrator, Stage } from './stage.ts';

export async function auditTheCustodian(stage: Stage, { say, check }: Narrator): Promise<void> {
  const audit = async (): Promise<Audit | undefined> =>
    (await stage.run<{ contracts: Audit[] }>('custody', 'audit')).contracts[0];
  async function verified<T>(...command: string[]): Promise<T> {
    await writeFile(
      join(stage.directory, 'evidence.json'),
      JSON.stringify(await stage.run('custody', ...command)),
    );
    return stage.run<T>('custody', 'verify', 'evidence.json');
  }

  say('\nA blind peer has held the whole circle all along, and the witnesses have been challenging it.');
  const isEarning = ({ contracts: [held] }: Listing): boolean =>
    held !== undefined && held.receipts > 0 && held.heldBytes === held.coveredBytes;
  await stage.until(isEarning, 'custody', 'list');
  const passed = await audit();
  check(
    `It passes an audit of ${passed?.ranges} ranges, with a chance of ${percentOf(passed?.chance ?? 0)} of catching a 1% loss`,
    passed?.verdict === 'pass',
  );
  const { amount, currency, lines } = await verified<Invoice>('invoice');
  check(
    `Its invoice for ${moneyOf(amount, currency)} verifies offline, from ${lines.length} receipts`,
    amount > 0,
  );

  say('It saves on disk, by cutting every blob that it holds to its first megabyte.');
  const vaults = join(stage.process('blindpeer').data, 'vaults');
  for (const file of await readdir(vaults, { recursive: true }))
    if (/[0-9a-f]{64}$/.test(file)) await truncate(join(vaults, file), 1024 * 1024);
  check('The next audit finds it wrong', (await audit())?.verdict === 'wrong');
  await stage.until(({ contracts: [held] }: Listing) => Boolean(held?.breaches.length), 'custody', 'list');
  const { breaches, receipts } = await verified<RecordSheet>('record', 'blindpeer');
  check(
    `A majority of witnesses each saw that for itself, so period ${breaches[0]?.period} has a breach on record and no receipt`,
    breaches[0]?.verdict === 'wrong' && !receipts.includes(breaches[0].period),
  );
}
