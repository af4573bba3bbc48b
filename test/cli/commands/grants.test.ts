import { expect, it } from 'vitest';
import { parseGrant } from '../../../core/keys/grant.ts';
import { loadConfig } from '../../../core/node/config.ts';
import { configFile } from '../../../sdk/config.ts';
import { coded } from '../../core/protocol/coded.ts';
import { MockApi } from '../../support/mock-api.ts';
import { scratch } from '../../support/scratch.ts';
import { terminal } from '../../support/terminal.ts';

const CIRCLE = `did:freehold:${'1'.repeat(64)}:${'2'.repeat(64)}`;
const VALID = '[gateway.upstreams.billing]\nurl = "http://127.0.0.1:9000"\nallow = ["POST /v1/charges"]';

it('passes part of a grant on, never more, and says how to revoke at a gateway that is away', async () => {
  const shell = terminal();
  const away = await new MockApi().listen();
  await away.close();
  const run = (data: string, ...args: string[]) => shell.run([...args, '--data', data, '--json']);
  const [, { json: team }] = await Promise.all([
    run('owner', 'gateway', 'owner'),
    run('team', 'gateway', 'owner'),
  ]);
  const wide = await shell.run([
    'grant',
    'billing',
    '--to',
    team.did,
    '--allow',
    '* /v1/**',
    '--expires',
    '1h',
    '--gateway',
    away.url,
    '--data',
    'owner',
  ]);
  // As a mail would break it.
  shell.write({ 'wide.grant': wide.stdout.replace(/.{72}/g, '$&\r\n') });
  const passOn = (data: string, rule: string) =>
    run(
      data,
      'grant',
      'billing',
      '--from',
      '@wide.grant',
      '--to',
      CIRCLE,
      '--allow',
      rule,
      '--run',
      'wrun_1',
    );
  const [narrow, wider, unowned] = await Promise.all([
    passOn('team', 'GET /v1/a'),
    passOn('team', 'GET /v2'),
    passOn('nobody', 'GET /v1/a'),
  ]);
  expect(parseGrant(narrow.json.grant)).toMatchObject({
    urls: [away.url],
    chain: {
      links: { length: 2 },
      last: {
        audience: CIRCLE,
        scopes: [{ run: 'wrun_1' }],
        expiresAtMs: parseGrant(wide.stdout).chain.expiresAtMs,
      },
    },
  });
  expect(wider.json.error).toEqual(coded('GRANT_INVALID', 'more than its proof'));
  expect(unowned).toMatchObject({ code: 2, json: { error: coded('USAGE', 'has no key') } });
  expect(() => parseGrant(wide.stdout.slice(0, -9))).toThrow(coded('GRANT_INVALID', 'not a whole grant'));

  const revoked = await shell.run(['revoke', narrow.json.id, '--data', 'team']);
  expect(revoked).toMatchObject({
    code: 1,
    stdout: expect.stringContaining(`{"format":1,"grant":"${narrow.json.id}"`),
  });
});

it("runs no gateway on an executor's directory", async () => {
  const { code, stderr } = await terminal({ '.freehold/blobs/incoming/a': '' }).run(['gateway']);
  expect([code, stderr]).toEqual([2, expect.stringContaining("belongs to a circle's executor")]);
});

it('names the line of a credential whose variable is not set', async () => {
  const shell = terminal({
    'freehold.toml': `${VALID}\ncredential = { header = "Authorization", env = "BILLING_TOKEN" }`,
  });
  expect(await shell.run(['gateway'])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining(
      'freehold.toml:4: gateway.upstreams.billing.credential: It names BILLING_TOKEN, which is not set.',
    ),
  });
});

it.each([
  [
    `${VALID}\nidempotancy = "none"`,
    ':4: gateway.upstreams.billing.idempotancy is not a setting. Did you mean "idempotency"?',
  ],
  [`${VALID}\ndeny = ["/v1/admin"]`, ':4: gateway.upstreams.billing.deny.0: Write a rule as'],
  [`${VALID}\ncredential = "hunter2"`, ':4: gateway.upstreams.billing.credential'],
  [`${VALID}\ncredential = { header = "A", query = "a", env = "A" }`, 'Give one of header, query and basic'],
  [`${VALID}\ncredential = { header = "Host", env = "A" }`, 'HTTP itself sets this header'],
  [`${VALID}\ncredential = { header = "A", env = "Bearer hunter2" }`, 'the name of a variable'],
  [
    VALID.replace('//', '//shop:hunter2@'),
    ':2: gateway.upstreams.billing.url: Give an http or https URL, with no user',
  ],
  [VALID.replace(/allow.*/, ''), ':1: gateway.upstreams.billing.allow'],
  [VALID.replace('billing', '"a/b"'), 'Name it with up to 64 letters'],
  [
    '[gateway]\nowners = ["did:key:z6MkkePhk9iokBXo72vabxBBFwERHhozZErCbAt2xG3gVWjW"]',
    ':2: gateway.owners: Also name a `revocations` file',
  ],
  ['[gateway]\ntls_cert = "a.pem"', 'together'],
])('explains what is wrong with %j, quoting no secret', async (text, complaint) => {
  const file = `${scratch({ 'freehold.toml': text })}/freehold.toml`;
  const error = await loadConfig(configFile, { file, env: {} }).catch((thrown) => thrown);
  expect(error).toEqual(coded('CONFIG_INVALID', complaint));
  expect(error.message).not.toContain('hunter2');
});
