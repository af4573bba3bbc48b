import { randomBytes } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { request } from 'node:http';
import { join } from 'node:path';
import DHT from 'bittorrent-dht';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { infohashOf, MAX_BLOB_BYTES } from '../../../core/blobs/infohash.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { serve, type Served } from '../../support/served.ts';
import { sharedTerminal, type Terminal, terminal, until } from '../../support/terminal.ts';

const content = randomBytes(3_000_000);
const infohash = toHex(infohashOf(content));
const SEEDS = { env: { FREEHOLD_BLOBS_PORT: '0' } };

const json = async (shell: Terminal, ...args: string[]) => (await shell.run([...args, '--json'])).json;
const holdsContent = (shell: Terminal, name: string) => readFileSync(shell.path(name)).equals(content);

describe('with a node that seeds', () => {
  const shell = sharedTerminal({ file: content, empty: '' });
  let node: Served;
  let magnet: string;
  beforeAll(async () => {
    node = await serve(shell, ['executor'], SEEDS);
    magnet = (await shell.run(['blob', 'put', 'file'])).stdout.trim();
  });

  test('hash prints the infohash, which the link carries', async () => {
    expect(await json(shell, 'blob', 'hash', 'file')).toEqual({ infohash });
    expect(magnet).toMatch(new RegExp(`^magnet:\\?xt=urn:btmh:1220${infohash}&x.pe=127.0.0.1:\\d+$`));
  });

  test('get fetches by the link, from anywhere, and draws no bar into a pipe', async () => {
    const elsewhere = terminal();
    const got = await elsewhere.run(['blob', 'get', magnet, 'copy']);
    expect([got.code, got.stdout, got.stderr]).toEqual([0, 'Wrote 3000000 verified bytes to copy.\n', '']);
    expect(holdsContent(elsewhere, 'copy')).toBe(true);
    expect(await (await node.fetch('/metrics')).text()).toContain('freehold_blob_sent_bytes_total 3000000');
  });

  test("peers cannot have a run's bundle, even by its infohash", async () => {
    await node.deployTour();
    const [bundle] = readdirSync(join(node.data, 'blobs')).filter((name) => name.length === 64);
    const { error } = await json(
      shell,
      'blob',
      'get',
      magnet.replace(infohash, bundle!),
      'bundle',
      '--timeout',
      '1',
    );
    expect(error.code).toBe('BLOB_UNAVAILABLE');
    expect((await json(shell, 'blob', 'remove', bundle!)).error.code).toBe('BLOB_NOT_FOUND');
  });

  test.each([
    [['hash', 'missing'], 'FILE_UNREADABLE'],
    [['put', '.'], 'FILE_UNREADABLE'],
    [['hash', 'empty'], 'REQUEST_INVALID'],
    [['put', 'empty'], 'REQUEST_INVALID'],
    [['get', 'nonsense', 'copy'], 'USAGE'],
    [['get', infohash, '.'], 'FILE_UNWRITABLE'],
    [['get', '0'.repeat(64), 'copy'], 'BLOB_NOT_FOUND'],
    [[], 'USAGE'],
  ])('blob %j gives %s', async (args, code) => {
    expect((await json(shell, 'blob', ...args)).error.code).toBe(code);
  });

  test('an upload needs the token', async () => {
    const refused = await shell.run(['blob', 'put', 'file', '--url', node.url, '--json'], {
      env: { FREEHOLD_TOKEN: 'wrong' },
    });
    expect(refused.json.error.code).toBe('UNAUTHORIZED');
  });

  const upload = (length: number) =>
    request(`${node.url}/v1/blobs`, {
      method: 'POST',
      headers: { authorization: `Bearer ${node.token}`, 'content-length': length },
    }).on('error', () => undefined);

  test('an upload over the limit is refused by its header', async () => {
    const sent = upload(MAX_BLOB_BYTES + 1);
    sent.flushHeaders();
    expect((await once(sent, 'response'))[0].statusCode).toBe(413);
    sent.destroy();
  });

  test('an upload that breaks off leaves nothing', async () => {
    const files = () => readdirSync(join(node.data, 'blobs/shared')).sort();
    const sent = upload(99);
    sent.write('a start');
    await until(() => files().length === 3);
    sent.destroy();
    await expect.poll(files).toEqual([infohash, `${infohash}.pieces`]);
  });

  test("the seeding port is the node's own", async () => {
    const taken = await shell.run(['executor', '--data', 'other', '--json'], {
      env: { FREEHOLD_BLOBS_PORT: magnet.split(':').at(-1) },
    });
    expect(taken.json.error.code).toBe('PORT_TAKEN');
  });
});

test('a blob outlives kill -9, is refused when damaged, is mended by another put, and can be removed', async () => {
  const shell = terminal({ file: content });
  const first = await serve(shell);
  expect(await json(shell, 'blob', 'put', 'file')).toMatchObject({
    infohash,
    size: content.length,
    seeding: false,
  });
  await first.process.kill();
  const stored = join(first.data, 'blobs/shared');
  writeFileSync(join(stored, 'incoming-half'), 'x');
  writeFileSync(join(stored, infohash), Buffer.from(content).fill(0, 0, 99));

  await serve(shell);
  expect(await json(shell, 'blob', 'list')).toEqual({ data: [infohash] });
  expect((await json(shell, 'blob', 'get', infohash, 'copy')).error.message).toContain('damaged');
  expect(existsSync(shell.path('copy'))).toBe(false);
  await json(shell, 'blob', 'put', 'file');
  await json(shell, 'blob', 'get', infohash, 'copy');
  expect(holdsContent(shell, 'copy')).toBe(true);
  await json(shell, 'blob', 'remove', infohash);
  expect([await json(shell, 'blob', 'list'), readdirSync(stored)]).toEqual([{ data: [] }, []]);
});

test('a bare infohash is found through a private DHT, whose noise harms nobody', async () => {
  const router: any = new DHT({ bootstrap: false } as never);
  onTestFinished(() => router.destroy());
  router.listen(0, '127.0.0.1');
  await once(router, 'listening');
  const config = `[blobs]\nport = 0\ndht = ["127.0.0.1:${router.address().port}"]\n`;
  const seller = terminal({ file: content, 'freehold.toml': config });
  const heardFrom = once(router, 'node');
  await serve(seller);

  const [{ port }] = await heardFrom;
  const noise = createSocket('udp4');
  onTestFinished(() => void noise.close());
  await once(noise.bind(0, '127.0.0.1'), 'listening');
  for (const datagram of [
    'd-4:xe',
    'le',
    'd1:y1:q1:qi1e1:ai1e1:t1:xe',
    'd1:y1:r1:ti1ee',
    `d1:ad2:id20:${'x'.repeat(20)}9:info_hashi1ee1:q9:get_peers1:t1:x1:y1:qe`,
  ])
    noise.send(datagram, port, '127.0.0.1');

  await json(seller, 'blob', 'put', 'file');
  const buyer = terminal();
  const got = await buyer.run(['blob', 'get', infohash, 'copy'], {
    env: { FREEHOLD_BLOBS_DHT: `127.0.0.1:${router.address().port}` },
  });
  expect([got.code, got.stderr]).toEqual([0, '']);
  expect(holdsContent(buyer, 'copy')).toBe(true);
});
