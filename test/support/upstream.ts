import { once } from 'node:events';
import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { onTestFinished } from 'vitest';
import { until } from './terminal.ts';

export interface Request {
  name: string;
  key: string;
  pid: number;
}

/** The API that the steps of test/fixtures/circle call. It answers with the name that was called. */
export async function upstream(...holding: string[]) {
  const requests: Request[] = [];
  const held = new Map<string, ServerResponse>();
  const answers = new Map<string, string>();
  const server = createServer(({ url, headers }, response) => {
    const name = url!.slice(1);
    requests.push({ name, key: String(headers['idempotency-key']), pid: Number(headers.pid) });
    if (holding.includes(name) && !held.has(name)) held.set(name, response);
    else response.end(answers.get(name) ?? name);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  const named = (name: string) => requests.filter((request) => request.name === name);
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    requests,
    named,
    names: () => requests.map(({ name }) => name),
    /** The first request for each name in `holding` has no answer until it is released. */
    release: (name: string, answer = name) => void held.get(name)!.end(answer),
    /** Holds the first request for a name, and gives later ones this answer. */
    holdThenAnswer(name: string, answer: string) {
      holding.push(name);
      answers.set(name, answer);
    },
    reached: (name: string, count = 1) => until(() => named(name)[count - 1]),
  };
}
