import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { expect, onTestFinished, test, vi } from 'vitest';
import { flowHandler, FlowRoute } from '../../../sdk/world/flow-route.ts';

const TOKEN = 'a'.repeat(64);
const DELIVERY = { id: 'd', messageId: 'm', attempt: 1, workflow: 'w', payload: { runId: 'wrun_1' } };

/** Both ends, over HTTP. `tamper` stands between them. */
async function connected(tamper = (body: Buffer) => body) {
  const runtime = vi.fn(async () => ({ timeoutSeconds: 3 }));
  const handler = flowHandler('prefix_', runtime, async () => TOKEN);
  const server = createServer(async (request, reply) => {
    if (request.url!.includes('__health')) return void reply.end('{"healthy":true}');
    const init = {
      method: 'POST',
      headers: request.headers as Record<string, string>,
      body: tamper(await buffer(request)),
    };
    const response = await handler(new Request(url, init));
    reply.writeHead(response.status).end(await response.text());
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  const route = new FlowRoute(url);
  onTestFinished(async () => {
    await route.close();
    server.close().closeAllConnections();
  });
  expect(await route.find()).toBe(true);
  return { url, route, runtime };
}

test('a signed delivery reaches the runtime, whose outcome comes back', async () => {
  const { route, runtime } = await connected();
  expect(await route.post(DELIVERY, TOKEN)).toEqual({ timeoutSeconds: 3 });
  expect(runtime).toHaveBeenCalledExactlyOnceWith(DELIVERY.payload, {
    attempt: 1,
    messageId: 'm',
    queueName: 'prefix_w',
  });
});

test('an unsigned POST is refused', async () => {
  const { url, runtime } = await connected();
  expect((await fetch(url, { method: 'POST', body: JSON.stringify(DELIVERY) })).status).toBe(401);
  expect(runtime).not.toHaveBeenCalled();
});

test("a delivery signed with another executor's token is refused", async () => {
  const { route, runtime } = await connected();
  await expect(route.post(DELIVERY, 'b'.repeat(64))).rejects.toMatchObject({ code: 'UNAUTHORIZED' });
  expect(runtime).not.toHaveBeenCalled();
});

test('a delivery changed on its way is refused', async () => {
  const { route, runtime } = await connected((body) =>
    Buffer.from(body.toString().replace('wrun_1', 'wrun_2')),
  );
  await expect(route.post(DELIVERY, TOKEN)).rejects.toMatchObject({ code: 'UNAUTHORIZED' });
  expect(runtime).not.toHaveBeenCalled();
});

test("a failure in the runtime comes back as the delivery's failure", async () => {
  const { route, runtime } = await connected();
  runtime.mockRejectedValueOnce(new Error('replay broke'));
  await expect(route.post(DELIVERY, TOKEN)).rejects.toMatchObject({
    code: 'DELIVERY_FAILED',
    message: 'replay broke',
  });
});
