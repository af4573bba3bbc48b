// The chain as a Restate workflow, each of whose steps is journaled before the next.
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http2';
import type { AddressInfo } from 'node:net';
import { onceUp } from '../machine.ts';
import { importPeer } from './peers.ts';
import { startRestate } from './restate.ts';
import { type ChainResult, type RunChain, serveWorkloads } from './workload.ts';

interface Context {
  run<T>(name: string, step: () => T): Promise<T>;
}

interface Sdk {
  workflow(definition: { name: string; handlers: object }): object;
  createEndpointHandler(options: { services: object[] }): () => void;
}

const { admin, ingress } = startRestate(process.argv[2] ?? '');
process.env.RESTATE_LOGGING = 'ERROR';

const post = (url: string, body: unknown): Promise<Response> =>
  fetch(url, { method: 'POST', headers: { 'content-type': 'application/json' }, body: JSON.stringify(body) });

async function bodyOf(response: Response): Promise<unknown> {
  if (!response.ok) throw new Error(`Restate answered ${response.status}: ${await response.text()}`);
  return response.json();
}

async function run(context: Context, steps: number): Promise<ChainResult> {
  let count = 0;
  while (count < steps) count = await context.run('next', () => count + 1);
  return { count, marks: [] };
}

const sdk = await importPeer<Sdk>('@restatedev/restate-sdk');
const server = createServer(
  sdk.createEndpointHandler({ services: [sdk.workflow({ name: 'chain', handlers: { run } })] }),
);
await once(server.listen(0, '127.0.0.1'), 'listening');
const uri = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
const runChain: RunChain = async (steps) => {
  const key = `chain/${randomUUID()}`;
  const response = await post(`${ingress}/${key}/run`, steps);
  // Now and then the ingress says that a new key has been invoked already. That run is this one.
  const ended = response.status === 409 ? await fetch(`${ingress}/restate/workflow/${key}/attach`) : response;
  return (await bodyOf(ended)) as ChainResult;
};
await onceUp(() => post(`${admin}/deployments`, { uri }).then(bodyOf));
await onceUp(() => runChain(1));
serveWorkloads(runChain);
