// Real executors, witnesses and wake services. No executor here has a timer of its own, or watches another.
import { createHmac } from 'node:crypto';
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import NoiseStream from '@hyperswarm/secret-stream';
import { expect, it, onTestFinished, vi } from 'vitest';
import { toHex } from '../../../core/protocol/bytes.ts';
import { decode } from '../../../core/protocol/codec.ts';
import {
  CHECKSUM_BYTES,
  EXPORT_MAGIC,
  exportRecord,
  LENGTH_BYTES,
} from '../../../core/protocol/export-file.ts';
import { coreKeyOf } from '../../../core/protocol/head.ts';
import type { WakesReport } from '../../../core/coordination/wake/comparison.ts';
import { type Member, sharedCircle } from '../../support/circle.ts';
import { serve, type Served } from '../../support/served.ts';
import { until } from '../../support/terminal.ts';
import { upstream } from '../../support/upstream.ts';
import { metricAt, platform, wakeService } from '../../support/wake.ts';

const OFF = { FREEHOLD_EXECUTOR_TIMERS: 'false', FREEHOLD_EXECUTOR_LOOKOUT: 'false' };
const circle = sharedCircle();
const hired = new Map<string, Served>();

async function launch(name: string, port = '0') {
  const env = { FREEHOLD_WAKE_WEBHOOK_NETWORKS: '127.0.0.0/8' };
  const service = await serve(circle.shell, ['wake', '--data', name, '--port', port], { env });
  hired.set(name, service);
  return service;
}

/** The same URL, with a new key and nothing on its disk. */
async function replace(name: string) {
  const { process, url, data } = hired.get(name)!;
  await process.kill();
  rmSync(data, { recursive: true });
  return launch(name, new URL(url).port);
}

async function hire(name: string, at: Member, ...flags: string[]) {
  const { url } = hired.get(name) ?? (await launch(name));
  const { json, stderr } = await circle.ask(at, 'wake', 'hire', name, url, ...flags);
  expect(stderr).toBe('');
  return json;
}

async function figuresAt(executor: Served) {
  const { services } = await executor.call<WakesReport>('/v1/wakes');
  return Object.fromEntries(services.map((service) => [service.name, service]));
}

/** Every key and core of a run, from its export. */
async function keysOf(runId: string, executor: Served) {
  const file = Buffer.from(
    await (await executor.fetch(`/v1/runs/${runId}/export?payloads=true`)).arrayBuffer(),
  );
  const keys: Uint8Array[] = [];
  for (
    let at = EXPORT_MAGIC.length + 1;
    at < file.length;
    at += LENGTH_BYTES + file.readUInt32LE(at) + CHECKSUM_BYTES
  ) {
    const record = decode(exportRecord, file.subarray(at + LENGTH_BYTES).subarray(0, file.readUInt32LE(at)));
    if (record.type === 'epoch')
      keys.push(record.structureKey, record.payloadKey!, record.head!.signer, coreKeyOf(record.head!.signer));
  }
  expect(keys.length).toBeGreaterThanOrEqual(4);
  return keys;
}

const asleep = (executor: Served, runId: string) =>
  until(async () => (await executor.inspect(runId)).sleeps.length > 0);

it('wakes each run exactly once, with two services, with either killed, and with an empty replacement', async () => {
  const api = await upstream();
  const [a] = await circle.executors(OFF);
  await Promise.all([hire('north', a), hire('south', a)]);
  const started = new Map<string, string>();
  async function nap(round: string, meanwhile: () => Promise<unknown>) {
    const names = [0, 1, 2, 3].map((index) => `${round}-${index}`);
    for (const name of names) started.set(name, await a.start('napper', api.url, name, 1500));
    await meanwhile();
    for (const name of names)
      expect(await a.result(started.get(name)!)).toMatchObject({ status: 'completed', result: name });
  }

  const patient = await a.start('patient', api.url, 'patient');
  await nap('both', async () => undefined);
  expect(await a.result(patient)).toMatchObject({ status: 'completed' });
  await expect.poll(() => figuresAt(a)).toMatchObject({ north: { delivered: 7 }, south: { delivered: 7 } });
  await nap('south', () => hired.get('north')!.process.kill());
  // For a while there is no service at all, and then only one that has never heard of these runs.
  await nap('empty', async () => {
    await hired.get('south')!.process.kill();
    await replace('north');
  });

  expect(api.names().sort()).toEqual([...started.keys(), 'patient-early', 'patient'].sort());
  await expect
    .poll(async () => (await figuresAt(a)).south!.missed)
    .toBe(8 + 7 - (await figuresAt(a)).south!.delivered);
  const { north, south } = Object.fromEntries(
    (await circle.ask(a, 'wakes')).json.services.map((service: any) => [service.name, service]),
  );
  expect(north.firsts + south.firsts).toBe(15);
  expect(north).toMatchObject({ state: 'ready', delivered: 15 - north.missed });
  expect(south).toMatchObject({ state: 'unreachable' });
  expect(south.missed).toBeGreaterThanOrEqual(4);
  // The deadline of 30 days has left the witnesses with its run.
  await expect.poll(() => metricAt(hired.get('north')!, 'freehold_wake_pending_timers')).toBe(0);

  // The replacement bills for what was delivered before it, too.
  const statement = await circle.shell.run([
    'wake',
    'statement',
    '--data',
    'north',
    '--from',
    '2020-01-01',
    '--json',
  ]);
  writeFileSync(circle.shell.path('statement.json'), statement.stdout);
  const { json } = await circle.shell.run(['wake', 'verify', 'statement.json', '--json']);
  expect(json).toMatchObject({
    valid: true,
    customers: [{ delivered: north.delivered, missed: north.missed }],
  });
  expect((await circle.ask(a, 'wake', 'fire', 'south')).json).toMatchObject({ name: 'south' });
  expect(circle.errors()).toEqual([]);
});

it('ends a sleep beside a step that outlasts it, and leaves the run where it is', async () => {
  const api = await upstream('middle');
  const [a] = await circle.executors(OFF);
  await hire('north', a);
  const runId = await a.start('journey', api.url, 'beside');
  await api.reached('middle');
  await until(async () => (await a.inspect(runId)).sleeps.length === 0);
  api.release('middle');
  await a.call('/v1/hooks', { token: 'beside', payload: 'done' });
  await a.result(runId);
  expect(await a.inspect(runId)).toMatchObject({ status: 'completed', epoch: 0 });
  expect(api.names()).toEqual(['middle']);
});

it('moves an overdue run, and no other, from a leader that answers and has no slot for it', async () => {
  const api = await upstream('hog');
  const [a, b] = await circle.executors({ ...OFF, FREEHOLD_EXECUTOR_CONCURRENCY: '1' }, OFF);
  await hire('north', a);
  const starved = await a.start('napper', api.url, 'starved', 2000);
  await asleep(a, starved);
  const hog = await a.start('errand', api.url, 'hog');
  await api.reached('hog');

  expect(await b.result(starved)).toMatchObject({ status: 'completed' });
  expect(api.named('starved')).toMatchObject([{ pid: b.process.pid }]);
  expect(
    await metricAt(hired.get('north')!, 'freehold_wake_challenges_total{verdict="excused"}'),
  ).toBeGreaterThan(0);
  api.release('hog');
  await b.result(hog);
  expect(await b.inspect(hog)).toMatchObject({ status: 'completed', epoch: 0, executor: a.name });
  expect(circle.errors()).toEqual([]);
});

it("fails a dead leader's runs over on a challenge, and its successor publishes their timers again", async () => {
  const api = await upstream();
  const [a, b] = await circle.executors(OFF, OFF);
  await hire('north', a);
  const hearings = () => metricAt(hired.get('north')!, 'freehold_wake_challenges_total{verdict="hearing"}');
  const before = await hearings();
  const later = await a.start('napper', api.url, 'later', 9000);
  const soon = await a.start('napper', api.url, 'soon', 2000);
  await Promise.all([asleep(a, later), asleep(a, soon)]);
  await circle.destroy(a);

  expect(await b.result(soon)).toMatchObject({ status: 'completed' });
  expect(await b.result(later)).toMatchObject({ status: 'completed' });
  expect(api.requests).toMatchObject([{ pid: b.process.pid }, { pid: b.process.pid }]);
  expect(await circle.verified(soon, b)).toMatchObject({
    successions: [{ executor: b.name, basis: 'timeout' }],
  });
  expect(await hearings()).toBeGreaterThan(before);
  await expect.poll(() => metricAt(hired.get('north')!, 'freehold_wake_backlog')).toBe(0);
  expect(circle.errors()).toEqual([]);
});

it('has the webhook start an executor when all are stopped, though the service has been replaced since', async () => {
  const [api, starter] = await Promise.all([upstream(), platform()]);
  const [a] = await circle.executors(OFF);
  const { webhook, problem } = await hire('north', a, '--webhook', starter.url);
  expect(problem).toBeNull();
  const runId = await a.start('napper', api.url, 'woken', 5000);
  await asleep(a, runId);
  const before = (await figuresAt(a)).north!.delivered;
  await circle.kill(a);
  await replace('north');

  const { body, headers, atMs } = await until(() => starter.calls[0]);
  const signed = `${headers['webhook-id']}.${headers['webhook-timestamp']}.${body}`;
  const tag = createHmac('sha256', Buffer.from(webhook.secret.slice(6), 'base64')).update(signed);
  expect(headers['webhook-signature']).toBe(`v1,${tag.digest('base64')}`);
  expect(atMs).toBeGreaterThanOrEqual(Date.parse(JSON.parse(body).data.dueAt));
  expect(api.requests).toEqual([]);

  const again = await circle.launch(a, OFF);
  expect(await again.result(runId)).toMatchObject({ status: 'completed', result: 'woken' });
  expect(api.names()).toEqual(['woken']);
  await expect.poll(() => figuresAt(again)).toMatchObject({ north: { delivered: before + 1 } });
  expect((await circle.ask(again, 'wake', 'fire', 'north')).code).toBe(0);
  expect(circle.errors()).toEqual([]);
});

it('shows a service no run id, workflow name, payload or journal key, on its links or on its disk', async () => {
  // This service is the only party in this process that has a Noise session.
  const plain: Buffer[] = [];
  for (const method of ['push', 'write'] as const) {
    const original = (NoiseStream.prototype as any)[method];
    const spy = vi.spyOn(NoiseStream.prototype as any, method).mockImplementation(function (
      this: unknown,
      data: any,
    ) {
      if (data) plain.push(Buffer.from(data));
      return original.call(this, data);
    });
    onTestFinished(() => spy.mockRestore());
  }
  const [api, starter, service] = await Promise.all([
    upstream(),
    platform(),
    wakeService({ webhook_networks: ['127.0.0.1'] }),
  ]);
  const [a, b] = await circle.executors(OFF, OFF);
  await a.call('/v1/wakes', { name: 'nosy', url: service.url, webhook: starter.url });
  const served = await a.start('napper', api.url, 'secret-argument', 500);
  await a.result(served);
  const challenged = await a.start('napper', api.url, 'secret-argument', 2000);
  await asleep(a, challenged);
  await circle.destroy(a);
  await b.result(challenged);
  expect(await service.metric('challenges_total')).toBeGreaterThan(0);
  expect((await service.call('/v1/statement?from=2020-01-01')).customers[0].delivered).toBeGreaterThan(0);
  await service.node.close();

  const secrets: (string | Uint8Array)[] = [
    served.slice(5),
    challenged.slice(5),
    'wrun_',
    'napper',
    'secret-argument',
  ];
  for (const runId of [served, challenged]) secrets.push(...(await keysOf(runId, b)));
  const files = readdirSync(service.node.data.path, { recursive: true, withFileTypes: true }).filter((each) =>
    each.isFile(),
  );
  const disk = Buffer.concat(files.map(({ parentPath, name }) => readFileSync(join(parentPath, name))));
  const traffic = Buffer.concat([...plain, ...starter.calls.map(({ body }) => Buffer.from(body))]);
  // The same search finds what the service is meant to see.
  for (const seen of [disk, traffic]) expect(seen.includes('nosy')).toBe(true);
  for (const method of ['ahead', 'ring', 'challenge', 'news']) expect(traffic.includes(method)).toBe(true);
  const spellings = secrets.flatMap((secret) =>
    typeof secret === 'string' ? [secret] : [Buffer.from(secret), toHex(secret)],
  );
  expect(spellings.filter((secret) => disk.includes(secret) || traffic.includes(secret))).toEqual([]);
});
