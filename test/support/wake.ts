import { once } from 'node:events';
import { createServer, type IncomingHttpHeaders } from 'node:http';
import type { AddressInfo } from 'node:net';
import { onTestFinished } from 'vitest';
import type { Delivery } from '../../core/engine/world/delivery.ts';
import { start } from '../../roles/wake/index.ts';
import type { Resolver } from '../../roles/wake/webhook-targets.ts';
import { testNode } from '../core/node/test-node.ts';
import { Rig } from './executor-rig.ts';
import { event, HandRun } from './hand-run.ts';
import { quietConfig } from './local-circle.ts';

/** The sum of the series in a process's /metrics that begin with `name`. */
export async function metricAt({ url }: { url: string }, name: string) {
  const lines = (await (await fetch(`${url}/metrics`)).text()).split('\n');
  return lines
    .filter((line) => line.startsWith(name))
    .reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0);
}

/** A wake service in this process, which lasts as long as the test. */
export async function wakeService(wake: object = {}, resolver?: Resolver) {
  const node = await testNode();
  const service = await start(node, quietConfig({ wake }), resolver);
  const get = (path: string) =>
    fetch(service.url + path, { headers: { authorization: `Bearer ${node.apiToken}` } });
  const call = async (path: string): Promise<any> => (await get(path)).json();
  return {
    ...service,
    node,
    get,
    call,
    metric: (name: string) => metricAt(service, `freehold_wake_${name}`),
  };
}

/** A customer's platform, at which a wake service asks for an executor. */
export async function platform({ host = '127.0.0.1', port = 0, status = 204, headers = {} } = {}) {
  const calls: { path: string; headers: IncomingHttpHeaders; body: string; atMs: number }[] = [];
  const server = createServer(async (request, response) => {
    const body = (await request.toArray()).join('');
    calls.push({ path: request.url!, headers: request.headers, body, atMs: Date.now() });
    response.writeHead(status, headers).end();
  });
  await once(server.listen(port, host), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  const bound = (server.address() as AddressInfo).port;
  return { calls, port: bound, url: `http://${host}:${bound}/start` };
}

export const sleepFor = async (run: HandRun, ms: number, id = 'wait_1') => {
  await run.write(event('wait_created', id, { resumeAt: new Date(Date.now() + ms) }));
  await run.queue();
};

/** Plays an app whose runs only sleep, as the SDK would. Returns the list of the runs that have woken. */
export async function hostSleepers(at: Pick<Rig, 'world' | 'executor'>) {
  const woken: string[] = [];
  async function replay({ payload }: Delivery) {
    const run = new HandRun(at, (payload as { runId: string }).runId);
    const events = await run.events();
    const isOpen = ({ correlationId }: any) =>
      events.filter((each) => each.correlationId === correlationId).length === 1;
    for (const { correlationId, eventData } of events.filter(
      (each) => each.eventType === 'wait_created' && isOpen(each),
    )) {
      if (eventData.resumeAt > Date.now())
        await run.queue({ waitContinuation: { correlationId, attempt: 0 } });
      else await run.write(event('wait_completed', correlationId)).then(() => woken.push(run.id));
    }
  }
  await Rig.prototype.host.call(at, replay);
  return woken;
}
