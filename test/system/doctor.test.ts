import { chmodSync, existsSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { RealCircle } from '../support/circle.ts';
import { MockApi } from '../support/mock-api.ts';
import { serve } from '../support/served.ts';
import { type Terminal, terminal } from '../support/terminal.ts';

/** The exit code, and each finding that is no good news with what to do about it. */
async function complaints(shell: Terminal, ...args: string[]) {
  const { code, json } = await shell.run(['doctor', ...args, '--json']);
  const bad = json.findings.filter(
    ({ fix, detail }: any) => fix && !/sync takes| is (in memory|on a container)/.test(detail),
  );
  return [
    code,
    ...bad.map(({ verdict, check, detail, fix }: any) => `${verdict} ${check}: ${detail} ${fix}`),
  ];
}

const like = (...patterns: RegExp[]) => patterns.map((pattern) => expect.stringMatching(pattern));
const clockAhead = (ms: number) => ({
  NODE_OPTIONS: `--import=data:text/javascript,{const{now}=Date;Date.now=()=>now()+${ms}}`,
});

test('with nothing set up it has no complaint, and makes nothing', async () => {
  const shell = terminal();
  expect(await complaints(shell)).toEqual([0]);
  expect(existsSync(shell.path('.freehold'))).toBe(false);
});

test('a mistake in the config is named with its line', async () => {
  const shell = terminal({ 'freehold.toml': '[executor]\nprot = 1' });
  expect(await complaints(shell)).toEqual([
    1,
    ...like(/^failed config: freehold.toml:2.*Did you mean "port"/),
  ]);
});

test('keys, the disk and the way to the bootstrap node each get their remedy', async () => {
  const shell = terminal({ 'freehold.toml': 'min_free_mb = 999999999' });
  await shell.run(['init', '--bootstrap', '127.0.0.1:9']);
  chmodSync(shell.path('.freehold/keys/circle'), 0o644);
  shell.write({ '.freehold/keys/node': 'half a key' });
  expect(await complaints(shell)).toEqual([
    1,
    ...like(
      /^failed keys.*damaged.*member replace/,
      /^warning keys.*chmod 600/,
      /^failed disk.*prune/,
      /^failed network.*does not answer.*UDP/,
    ),
  ]);
  shell.write({ 'freehold.toml': '[swarm]\nbootstrap = ["10.0.0.5:49737"]' });
  expect(await complaints(shell)).toContainEqual(
    expect.stringMatching(/^failed network: swarm.host is 127.0.0.1/),
  );
});

test("a gateway's secret, port and API are tried, and the API gets no request", async () => {
  const api = await new MockApi().listen();
  onTestFinished(() => api.close());
  const shell = terminal({
    'freehold.toml': `
      gateway.port = ${new URL(api.url).port}
      gateway.upstreams.up = { url = "${api.url}", allow = ["* /"], credential = { header = "Key", env = "UNSET_TOKEN" } }
      gateway.upstreams.down = { url = "http://127.0.0.1:9", allow = ["* /"] }`,
  });
  expect(await complaints(shell, 'gateway')).toEqual([
    1,
    ...like(/UNSET_TOKEN, which is not set/, /is taken/, /The API down cannot be reached/),
  ]);
  expect(api.seen).toEqual([]);
});

test('beside a running member it finds a clock that is off, a vendor that is away, and a lost quorum', async () => {
  const circle = new RealCircle();
  onTestFinished(() => circle.close());
  const [founder, wake] = await Promise.all([
    circle.form(1),
    serve(circle.shell, ['wake', '--data', 'wake']),
  ]);
  await founder.call('/v1/wakes', { name: 'acme', url: wake.url });
  const witness = circle.witnesses[0]!;
  await Promise.all([wake.process.kill(), circle.kill(witness)]);
  expect(await complaints(circle.shell, '--data', 'founder')).toEqual([
    1,
    ...like(
      /witness-1 cannot be reached.*member replace witness-1/,
      /^failed circle: 0 of 1 witnesses/,
      /wake service acme/,
    ),
  ]);
  await circle.launch(witness, clockAhead(600_000));
  await circle.settled();
  expect(await complaints(circle.shell, '--data', 'founder')).toContainEqual(
    expect.stringMatching(/^failed clock: The clock of witness-1 is (599|600) s ahead.*NTP/),
  );
});
