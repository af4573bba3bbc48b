// Only the policy is asked here. Nothing is resolved or dialled.
import { expect, it } from 'vitest';
import { parseSubnet, WebhookTargets } from '../../../roles/wake/webhook-targets.ts';

const nowhere = async () => [];

it.each([
  '127.0.0.1',
  '0.0.0.0',
  '10.1.2.3',
  '100.64.0.1',
  '169.254.0.1',
  '172.31.0.1',
  '192.168.0.1',
  '224.0.0.1',
  '255.255.255.255',
  '::',
  '::1',
  '::ffff:127.0.0.1',
  '::ffff:7f00:1',
  '64:ff9b::a00:1',
  '2002:7f00:1::',
  'fd00::1',
  'fe80::1',
  'ff02::1',
  'not an address',
])('does not count %s as public', (address) =>
  expect(new WebhookTargets('public', ['public'], nowhere).allows(address)).toBe(false),
);

it.each(['11.0.0.1', '2a00::1'])('allows %s only where both the policy and the network do', (address) => {
  expect(new WebhookTargets('public', ['public'], nowhere).allows(address)).toBe(true);
  expect(new WebhookTargets('public', ['10.0.0.0/8'], nowhere).allows(address)).toBe(false);
  expect(new WebhookTargets('private', ['0.0.0.0/0', '::/0'], nowhere).allows(address)).toBe(false);
});

it.each(['10.0.0.0/33', '10.0.0/8', '::/129', 'example.test', '10.0.0.0/', ''])(
  'takes %j for no network',
  (text) => expect(parseSubnet(text)).toBeUndefined(),
);
