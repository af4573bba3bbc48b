// Nothing is dialled here.
import { createSocket } from 'node:dgram';
import { Resolver } from 'node:dns/promises';
import { once } from 'node:events';
import { expect, it, onTestFinished } from 'vitest';
import { dnsResolver, parseSubnet, WebhookTargets } from '../../../roles/wake/webhook-targets.ts';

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

it('resolves a name that has an address of one family only', async () => {
  // Answers a question for an A record with 127.0.0.9, and any other with nothing.
  const server = createSocket('udp4').on('message', (query, { address, port }) => {
    const end = query.indexOf(0, 12) + 5;
    const isForA = query.readUInt16BE(end - 4) === 1;
    const head = Buffer.from(`81800001000${Number(isForA)}00000000`, 'hex');
    const record = Buffer.from(isForA ? 'c00c000100010000000000047f000009' : '', 'hex');
    server.send(Buffer.concat([query.subarray(0, 2), head, query.subarray(12, end), record]), port, address);
  });
  await once(server.bind(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  const dns = new Resolver();
  dns.setServers([`127.0.0.1:${server.address().port}`]);
  expect(await dnsResolver(dns)('platform.test')).toEqual(['127.0.0.9']);
});
