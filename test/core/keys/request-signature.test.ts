import { createPublicKey, verify } from 'node:crypto';
import { verifySignature } from 'http-message-sig';
import { expect, it } from 'vitest';
import { signRequest, verifyRequest } from '../../../core/keys/request-signature.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { LEADER, STANDBY } from '../protocol/circle.ts';
import { coded } from '../protocol/coded.ts';

const call = {
  method: 'POST',
  target: '/v1/upstreams/billing/v1/charges?expand=card',
  headers: { 'content-type': 'application/json', 'x-account': 'a 1' },
  contentDigest: 'sha-256=:abc=:',
  key: 'k1',
  runId: 'wrun_1',
  epoch: 3,
  grant: 'a.b.c',
  nonce: 'n1',
};
const signed = signRequest(call, LEADER);

it('makes a signature that a general verifier of RFC 9421 accepts', async () => {
  const key = createPublicKey({
    format: 'jwk',
    key: { kty: 'OKP', crv: 'Ed25519', x: Buffer.from(LEADER.publicKey).toString('base64url') },
  });
  const fields = Object.entries(signed).map(([name, value]) => ({ name, value }));
  const requiredComponents = [
    '@method',
    '@path',
    '@query',
    'content-digest',
    'freehold-run',
    'freehold-epoch',
    'idempotency-key',
  ];
  const { parameters } = await verifySignature(
    { kind: 'request', method: 'POST', targetUri: `https://anywhere${call.target}`, fields },
    {
      policy: { algorithms: ['ed25519'], requiredComponents, requiredParameters: ['nonce', 'created'] },
      resolveVerifier: () => ({
        algorithm: 'ed25519',
        verify: (data, signature) => verify(null, data, key, signature),
      }),
    },
  );
  expect(parameters.keyid).toBe(toHex(LEADER.publicKey));
});

it('gives back what was signed, and no header that was added since', () => {
  const read = verifyRequest('POST', call.target, { ...signed, 'x-added': '1' });
  expect(read).toEqual({ ...call, executor: LEADER.publicKey, signature: expect.any(Buffer) });
});

it.each(Object.keys(signed))('refuses a request whose %s was changed or removed', (name) => {
  const changed =
    signed[name]!.replace(/\w(?=\w*$|\w{80}==)/, (char) => (char === '1' ? '2' : '1')) +
    (/["=:]$/.test(signed[name]!) ? '1' : '');
  for (const value of [changed, undefined])
    expect(() => verifyRequest('POST', call.target, { ...signed, [name]: value })).toThrow(
      coded('REQUEST_UNSIGNED'),
    );
});

it.each([
  ['method', 'PUT', call.target, (input: string) => input],
  ['path', 'POST', call.target.replace('charges', 'refunds'), (input: string) => input],
  ['query', 'POST', `${call.target}&a=1`, (input: string) => input],
  ['nonce', 'POST', call.target, (input: string) => input.replace('"n1.', '"n2.')],
  [
    'key',
    'POST',
    call.target,
    (input: string) => input.replace(toHex(LEADER.publicKey), toHex(STANDBY.publicKey)),
  ],
  ['list of headers', 'POST', call.target, (input: string) => input.replace(' "x-account"', '')],
])('refuses another %s', (_, method, target, edit) => {
  const headers = { ...signed, 'signature-input': edit(signed['signature-input']!) };
  expect(() => verifyRequest(method, target, headers)).toThrow(
    coded('REQUEST_UNSIGNED', 'not the one that was signed'),
  );
});
