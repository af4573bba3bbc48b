// A caller that never stops sending, at each kind of port of a running cluster.
import { connect } from 'node:net';
import type { Process } from '../../cli/commands/serve.ts';
import { parseMagnet } from '../../core/blobs/magnet.ts';
import { VENDOR_LINK_PATH } from '../../core/coordination/vendors/calls.ts';
import { WORLD_PATH } from '../../core/engine/world/calls.ts';
import { readApiToken } from '../../core/node/data-directory.ts';
import { MAX_JSON_BYTES } from '../../core/node/user-text.ts';
import { type Cluster, withCluster } from '../cluster.ts';
import { untilQuiet } from '../machine.ts';
import { forgetPeak, peakMegabytes } from '../usage.ts';
import type { Refusal } from './limits.ts';
import { floodAsMember } from './member.ts';

const OFFERED_BYTES = 2e9;
const FILLER = 'a'.repeat(65_536);
const CHUNK = `10000\r\n${FILLER}\r\n`;
const ENDLESS = 'Transfer-Encoding: chunked';
const UPGRADE = [
  'Connection: Upgrade',
  'Upgrade: websocket',
  'Sec-WebSocket-Version: 13',
  `Sec-WebSocket-Key: ${'A'.repeat(22)}==`,
];
/** The head of a binary WebSocket frame of 4 GiB. */
const HUGE_FRAME = '\x82\xff\0\0\0\x01\0\0\0\0mask';

const request = (line: string, ...headers: string[]): string =>
  [`${line} HTTP/1.1`, 'Host: bench', ...headers, '', ''].join('\r\n');

/** Sends `head` and then `filler` for as long as it is let. Resolves with the refusal. */
function flood(port: number, head: string, filler?: string): Promise<string> {
  return new Promise((resolve, reject) => {
    const socket = connect(port, '127.0.0.1').setEncoding('latin1');
    const more = (): void => {
      if (socket.bytesWritten > OFFERED_BYTES) reject(new Error(`Nothing refused ${head.slice(0, 30)}`));
      else if (filler) socket.write(filler, (error) => error ?? setImmediate(more));
    };
    socket.on('error', () => undefined).on('close', () => resolve('A hang-up'));
    socket.on('data', (said: string) => {
      const status = /^HTTP\/1.1 ([2-5]\d\d)/.exec(said)?.[1];
      if (status?.startsWith('2')) reject(new Error(`It accepted ${head.slice(0, 30)}`));
      if (status) resolve(/"code":"(\w+)"/.exec(said)?.[1] ?? status);
      // A WebSocket's closing frame.
      if (status ?? said.includes('\x88')) socket.destroy();
    });
    socket.write(head, 'latin1', more);
  });
}

async function measure(what: string, { pid, url }: Process, act: () => Promise<string>): Promise<Refusal> {
  await untilQuiet();
  forgetPeak(pid);
  const [before, beganMs] = [peakMegabytes(pid), performance.now()];
  const answer = await act();
  const ms = performance.now() - beganMs;
  await untilQuiet();
  if (!(await fetch(`${url}/readyz`)).ok) throw new Error(`It is not ready after: ${what}`);
  return { what, answer, ms, addedMegabytes: peakMegabytes(pid) - before };
}

async function knockAtEach({ first, client }: Cluster): Promise<Refusal[]> {
  const [executor, witness, gateway, wake, indexer] = [
    'executor',
    'witness',
    'gateway',
    'wake',
    'indexer',
  ].map(first) as [Process, Process, Process, Process, Process];
  const bearer = `Authorization: Bearer ${await readApiToken(executor.data)}`;
  const nested = '['.repeat(MAX_JSON_BYTES / 2) + ']'.repeat(MAX_JSON_BYTES / 2);
  const doors: [what: string, at: Process, head: string, filler?: string][] = [
    ['A JSON body', executor, request('POST /v1/runs', bearer, ENDLESS), CHUNK],
    [
      'JSON nested 8 million deep',
      executor,
      request('POST /v1/runs', bearer, `Content-Length: ${nested.length}`) + nested,
    ],
    ["A webhook's body", executor, request('POST /.well-known/workflow/v1/webhook/token', ENDLESS), CHUNK],
    ['A bundle', executor, request('POST /v1/deployments', bearer, ENDLESS), CHUNK],
    ["A World's frame", executor, request(`GET ${WORLD_PATH}`, bearer, ...UPGRADE) + HUGE_FRAME, FILLER],
    ['A header at an indexer', indexer, 'GET /api/runs HTTP/1.1\r\nCookie: ', FILLER],
    ['A path at a gateway', gateway, 'GET /v1/upstreams/billing/', FILLER],
    ['An unsigned body at a gateway', gateway, request('POST /v1/upstreams/billing/v1', ENDLESS), CHUNK],
    [
      "A stranger's frame at a vendor",
      wake,
      request(`GET ${VENDOR_LINK_PATH}`, ...UPGRADE) + HUGE_FRAME,
      FILLER,
    ],
  ];
  const refusals = [];
  for (const [what, at, head, filler] of doors)
    refusals.push(await measure(what, at, () => flood(Number(new URL(at.url).port), head, filler)));

  const shared = await client.call<{ magnet: string }>('/v1/blobs', { body: Buffer.from('shared') });
  const { infohash, peers } = parseMagnet(shared.magnet);
  const torrent = Buffer.from(infohash).toString('latin1', 0, 20);
  const handshake = `\x13BitTorrent protocol${'\0'.repeat(8)}${torrent}${'p'.repeat(20)}`;
  return [
    ...refusals,
    await measure('A BitTorrent frame', executor, () => flood(peers[0]?.port ?? 0, handshake, FILLER)),
    await measure("A member's message", witness, () => floodAsMember(witness)),
  ];
}

export const refusalsAtDoors = (): Promise<Refusal[]> =>
  withCluster({ FREEHOLD_BLOBS_PORT: '0' }, knockAtEach);
