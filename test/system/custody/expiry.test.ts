import { expect, test } from 'vitest';
import { atMost } from '../../../core/node/at-most.ts';
import { sharedCustomer } from '../../support/custody.ts';

const customer = sharedCustomer({ checkpoint_delay_seconds: 1 });

test('a custodian lets expired runs go, and earns its receipts while the witnesses list the rest anew', async () => {
  const custodian = await customer.custodian({ expiry_grace_seconds: 0 });
  const kept = await customer.run(3);
  const contract = await customer.hire(custodian);
  const brief = { attributes: { 'freehold.retention': '2s' } };
  const ids: string[] = [];
  await atMost(16, Array.from({ length: 280 }), async () => void ids.push((await customer.run(0, brief)).id));
  const before = await customer.caughtUp(contract);
  await atMost(16, ids, (id) => customer.api.call(`/v1/runs/${id}/cancel`, {}));
  const { archive } = custodian.vaults.all[0]!;
  const held = async () => (await archive.dossiers.scan({ limit: 2 })).map(({ key }) => key);
  await expect.poll(held, { interval: 250, timeout: 60_000 }).toEqual([kept.id]);

  await kept.startStep('later');
  await customer.until(contract, ({ coveredBytes }) => coveredBytes! < before.coveredBytes! / 2);
  const { receipts } = await customer.caughtUp(contract);
  expect((await customer.audit(contract)).verdict).toBe('pass');
  expect(await customer.until(contract, (now) => now.receipts >= receipts + 2)).toMatchObject({
    breaches: [],
  });
}, 300_000);
