// Tokens are forged by hand here, since the library would refuse to make most of them.
import { join } from 'node:path';
import { EdKeypair, build, encode, verify } from '@ucans/ucans';
import crypto from 'hypercore-crypto';
import { expect, it, onTestFinished, vi } from 'vitest';
import { chainPermits, readChain } from '../../../core/keys/chain.ts';
import { circleDidOf, didOf } from '../../../core/keys/did.ts';
import { REVOCATION } from '../../../core/keys/grant.ts';
import { delegate } from '../../../core/keys/ucan.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { parseRule } from '../../../core/protocol/route-rule.ts';
import type { KeyPair } from '../../../core/protocol/signature.ts';
import { Authority, hasHadWitnesses } from '../../../roles/gateway/checks/authority.ts';
import { Revocations } from '../../../roles/gateway/checks/revocations.ts';
import { testNode } from '../../core/node/test-node.ts';
import {
  CHAIN,
  CIRCLE,
  JOURNAL as OWNER,
  rosterOf,
  STRANGER,
  STREAM as TEAM,
  THREE,
} from '../../core/protocol/circle.ts';
import { coded } from '../../core/protocol/coded.ts';
import { scratch } from '../../support/scratch.ts';

const TO_CIRCLE = circleDidOf(THREE);
const NOW = Math.floor(Date.now() / 1000);
const can = (method: string, resource: string) => ({
  with: `freehold://billing${resource}`,
  can: `http/${method}`,
});
const base64 = (value: object) => Buffer.from(JSON.stringify(value)).toString('base64url');

function token(by: KeyPair, claims: object = {}, header: object = {}) {
  const payload = {
    iss: didOf(by.publicKey),
    aud: TO_CIRCLE,
    exp: NOW + 3600,
    att: [can('POST', '/v1/charges')],
    prf: [],
    ...claims,
  };
  const signed = `${base64({ alg: 'EdDSA', typ: 'JWT', ucv: '0.8.1', ...header })}.${base64(payload)}`;
  return `${signed}.${Buffer.from(crypto.sign(Buffer.from(signed), by.secretKey)).toString('base64url')}`;
}
const toTeam = (claims: object = {}) =>
  token(OWNER, { aud: didOf(TEAM.publicKey), att: [can('*', '/v1/**')], ...claims });
const passedOn = (claims: object = {}, parent = toTeam()) => token(TEAM, { prf: [parent], ...claims });
const throughTeam = (times: number): string =>
  times === 0 ? toTeam() : token(TEAM, { aud: didOf(TEAM.publicKey), prf: [throughTeam(times - 1)] });

async function authority(owner = didOf(OWNER.publicKey)) {
  const made = new Authority(
    [owner],
    await Revocations.open(join(scratch({ revoked: '' }), 'revoked'), await testNode()),
  );
  const check = async (shown: string, nowMs?: number) =>
    made.assertInForce((await made.grantIn(shown)).chain, nowMs);
  const revoke = (shown: string, by: KeyPair) =>
    made.revoke(shown, didOf(by.publicKey), REVOCATION.sign(readChain(shown).last.id, by));
  return { made, check, revoke };
}

function countingChecks() {
  const spy = vi.spyOn(crypto, 'verify');
  onTestFinished(() => spy.mockRestore());
  return spy.mock.calls;
}

it('checks one signature for each link, with sodium, and none when the chain comes again', async () => {
  const { check } = await authority();
  const att = Array.from({ length: 20 }, (_, n) => can('GET', `/v1/${n}`));
  const [checks, longest] = [countingChecks(), passedOn({}, throughTeam(2))];
  await check(passedOn({ att }, toTeam({ att })));
  await check(longest);
  await check(longest);
  expect(checks).toHaveLength(2 + 4);
});

const [header, payload, signature] = token(OWNER).split('.') as [string, string, string];
const respelled = signature.slice(0, -1) + String.fromCharCode(signature.charCodeAt(85) + 1);

it.each([
  ['two proofs', passedOn({ prf: [toTeam(), toTeam()] })],
  ['five links', passedOn({}, throughTeam(3))],
  ['over 8 KB', token(OWNER, { nnc: 'x'.repeat(8192) })],
  ['33 capabilities', token(OWNER, { att: Array(33).fill(can('GET', '/')) })],
  ['a fourth part', `${token(OWNER)}.more`],
  ['two parts', `${header}.${payload}`],
  ['padding', `${token(OWNER)}==`],
  ['a signature spelled another way', `${header}.${payload}.${respelled}`],
  ['a my: capability', token(OWNER, { att: [{ with: 'my:*', can: '*' }] })],
  ['an as: capability', passedOn({ att: [{ with: `as:${didOf(OWNER.publicKey)}:*`, can: '*' }] })],
  ['a prf: capability', passedOn({ att: [{ with: 'prf:0', can: 'ucan/DELEGATE' }] })],
  ['a limit in its facts, which nothing would check', token(OWNER, { fct: [{ run: 'wrun_1' }] })],
  ['a limit in a caveat', token(OWNER, { att: [{ ...can('GET', '/'), nb: { max: 1 } }] })],
  ['an unknown limit in the resource', token(OWNER, { att: [can('GET', '/?max=1')] })],
  ['a dot segment in the resource', token(OWNER, { att: [can('GET', '/v1/../admin')] })],
  ['no algorithm', token(OWNER, {}, { alg: 'none' })],
  ['another version', token(OWNER, {}, { ucv: '0.9.1' })],
  ['no expiry', token(OWNER, { exp: null })],
  ['a stranger at its root', token(STRANGER)],
  ['a link by a key that was given nothing', token(STRANGER, { prf: [toTeam()] })],
  ['a wider path than its proof', passedOn({ att: [can('POST', '/**')] })],
  [
    'a wider method than its proof',
    passedOn({ att: [can('*', '/v1/charges')] }, toTeam({ att: [can('POST', '/v1/**')] })),
  ],
  [
    'another upstream than its proof',
    passedOn({ att: [{ with: 'freehold://payroll/v1/charges', can: 'http/POST' }] }),
  ],
  ['no run where its proof has one', passedOn({}, toTeam({ att: [can('*', '/**?run=wrun_1')] }))],
  [
    'no circle where its proof has one',
    passedOn({}, toTeam({ att: [can('*', `/**?circle=${'0'.repeat(64)}`)] })),
  ],
])('refuses a chain with %s, before any signature and without quoting it', async (_, shown) => {
  const { check } = await authority();
  const checks = countingChecks();
  const error = await check(shown).catch((thrown) => thrown);
  expect(error).toEqual(coded('GRANT_INVALID'));
  expect(error.message).not.toMatch(/eyJ|[\w-]{60}/);
  expect(checks).toHaveLength(0);
});

it.each([
  ['its last link', token(STRANGER, { iss: didOf(OWNER.publicKey) })],
  ['its root', passedOn({}, token(STRANGER, { iss: didOf(OWNER.publicKey), aud: didOf(TEAM.publicKey) }))],
])('refuses a forged signature on %s, without the token that the library would quote', async (_, shown) => {
  const { check } = await authority();
  await expect(check(shown)).rejects.toThrow(/^The grant is not valid: a signature is wrong\.$/);
});

it('ends a chain with its earliest expiry, though it is cached and the child says later', async () => {
  const { check } = await authority();
  const shown = passedOn({}, toTeam({ exp: NOW + 60 }));
  await check(shown, (NOW + 59) * 1000);
  await expect(check(shown, (NOW + 60) * 1000)).rejects.toEqual(coded('GRANT_EXPIRED'));
});

it('takes a parent whose nbf has passed, and waits for one whose has not', async () => {
  const { check } = await authority();
  await check(passedOn({}, toTeam({ nbf: NOW - 60 })));
  await expect(check(passedOn({}, toTeam({ nbf: NOW + 600 })))).rejects.toEqual(
    coded('GRANT_INVALID', 'begins at'),
  );
});

it('revokes by what was signed, so that a second signature over it does not help', () => {
  const resigned = `${header}.${payload}.${token(STRANGER).split('.')[2]}`;
  expect(readChain(resigned).last.id).toBe(readChain(token(OWNER)).last.id);
});

it('revokes all that was passed on from a link, cached or not, and nothing beside it', async () => {
  const { check, revoke } = await authority();
  await check(passedOn());
  await revoke(passedOn({ nnc: 'sibling' }), TEAM);
  await check(passedOn());
  await expect(revoke(toTeam(), TEAM)).rejects.toEqual(coded('NOT_GRANTED'));
  await expect(revoke(passedOn(), STRANGER)).rejects.toEqual(coded('NOT_GRANTED'));
  await revoke(toTeam(), OWNER);
  for (const shown of [passedOn(), passedOn({ nnc: 'later' })])
    await expect(check(shown)).rejects.toEqual(coded('GRANT_REVOKED'));
  await check(token(OWNER));
});

it('takes no revocation under a signature for another grant', async () => {
  const { made } = await authority();
  const other = REVOCATION.sign(readChain(passedOn()).last.id, OWNER);
  await expect(made.revoke(toTeam(), didOf(OWNER.publicKey), other)).rejects.toEqual(coded('NOT_GRANTED'));
});

it('limits a capability to the circle and the run in its resource', () => {
  const circle = toHex(CIRCLE);
  const chain = readChain(token(OWNER, { att: [can('GET', `/a?circle=${circle}&run=wrun_1`)] }));
  const isPermitted = (by: object) =>
    chainPermits(chain, { method: 'GET', segments: ['a'] }, { circle, runId: 'wrun_1', ...by });
  expect([{}, { runId: 'wrun_2' }, { circle: '0'.repeat(64) }].map(isPermitted)).toEqual([
    true,
    false,
    false,
  ]);
});

it('knows a circle only by rosters that include the witnesses named in the grant', async () => {
  const grant = await (await authority()).made.grantIn(token(OWNER));
  const alone = { roster: rosterOf(0), signatures: [] };
  expect([[alone], [alone, ...CHAIN]].map((rosters) => hasHadWitnesses(rosters, grant))).toEqual([
    false,
    true,
  ]);
});

it("trades tokens with the library's own keys and verifier", async () => {
  const capability = {
    with: { scheme: 'freehold', hierPart: '//billing/v1/charges' },
    can: { namespace: 'http', segments: ['POST'] },
  };
  const theirs = await EdKeypair.create();
  const root = await build({
    issuer: theirs,
    audience: didOf(TEAM.publicKey),
    capabilities: [capability],
    lifetimeInSeconds: 600,
  });
  const scopes = [{ upstream: 'billing', rule: parseRule('POST /v1/charges')! }];
  const { last } = await delegate(TEAM, {
    audience: TO_CIRCLE,
    scopes,
    expiresAtMs: Date.now() + 300_000,
    proof: readChain(encode(root)),
  });
  await (await authority(theirs.did())).check(last.token);
  const requiredCapabilities = [{ capability, rootIssuer: theirs.did() }];
  expect(await verify(last.token, { audience: TO_CIRCLE, requiredCapabilities })).toMatchObject({ ok: true });
});
