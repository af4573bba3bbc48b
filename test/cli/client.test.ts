import { once } from 'node:events';
import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { terminal } from '../support/terminal.ts';

type Answer = (reply: ServerResponse) => void;
const lost: Answer = (reply) => reply.destroy();
const problem =
  (code: string): Answer =>
  (reply) =>
    reply.writeHead(400).end(JSON.stringify({ code, detail: 'No.' }));

/** Runs a command against a server that gives these answers, and the last one from then on. */
async function against(answers: Answer[], ...args: string[]) {
  const bodies: any[] = [];
  const server = createServer(async (request, reply) => {
    bodies.push(await json(request));
    (answers[bodies.length - 1] ?? answers.at(-1)!)(reply);
  }).listen(0, '127.0.0.1');
  onTestFinished(() => server.close().closeAllConnections());
  await once(server, 'listening');
  const env = {
    FREEHOLD_URL: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    FREEHOLD_TOKEN: 'token',
  };
  const { code, json: printed } = await terminal().run([...args, '--json'], { env });
  return { code, printed, bodies };
}

test('a start whose answer was lost is sent again under the same id, and succeeds once', async () => {
  const { code, printed, bodies } = await against([lost, problem('CONFLICT')], 'start', 'order');
  expect(code).toBe(0);
  expect(bodies).toMatchObject([printed, printed]);
});

test('a start that is never answered names the run that may exist', async () => {
  const { code, printed, bodies } = await against([lost], 'start', 'order');
  expect([code, printed.error.code]).toEqual([1, 'EXECUTOR_UNREACHABLE']);
  expect(printed.error.message).toContain(`may have started all the same, as ${bodies[0].runId}`);
});

test('a hook that is gone after a lost answer is not passed off as never delivered', async () => {
  const { printed, bodies } = await against([lost, problem('HOOK_NOT_FOUND')], 'hook', 'token', '1');
  expect(bodies[1].resumeId).toBe(bodies[0].resumeId);
  expect(printed.error).toEqual({
    code: 'HOOK_NOT_FOUND',
    message: expect.stringContaining('may have been delivered'),
  });
});

test('with no executor, a command says where it looked and what to do', async () => {
  const shell = terminal();
  const { code, stderr } = await shell.run(['hook', 'token', '1']);
  expect([code, stderr]).toEqual([
    1,
    `EXECUTOR_UNREACHABLE: No executor is running on ${shell.path('.freehold')}. Start one with \`freehold dev\`, or name one with --data or --url.\n`,
  ]);
});
