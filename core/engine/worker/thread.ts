// The thread that runs one bundle. The SDK's step registry is global, so two bundles cannot share one.
import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { type MessagePort, parentPort } from 'node:worker_threads';
import { HookNotFoundError } from '@workflow/errors';
import type { World } from '@workflow/world';
import { FreeholdError, messageOf } from '../../node/errors.ts';
import { RpcPeer } from '../../node/rpc.ts';
import { fromUtf8 } from '../../protocol/bytes.ts';
import { sorted } from '../../protocol/codec.ts';
import type { StepOwners } from '../../protocol/manifest.ts';
import { pinWebhookPort } from '../sdk-settings.ts';
import { mistakeIn } from '../steps/policy.ts';
import { registeredSteps } from '../steps/registry.ts';
import { type Delivery, type Outcome, runDelivery } from '../world/delivery.ts';
import { createWorldOver } from '../world/world.ts';
import type { Load, WebhookRequest, WebhookResponse } from './bundle-worker.ts';
import { disableNodeVm } from './sandbox.ts';
import { keepPayloadsOutOfSdkLog } from './sdk-log.ts';

interface Engine {
  setWorld(world: World): void;
  workflowEntrypoint(orchestrator: string): (request: Request) => Promise<Response>;
  resumeWebhook(token: string, request: Request): Promise<Response>;
}

interface Loaded {
  deliver(delivery: Delivery): Promise<Outcome>;
  engine: Engine;
}

const port = parentPort as MessagePort;
let loaded: Loaded | undefined;
/** Within a webhook request: aborts when its sender no longer waits for the answer. */
const senderGone = new AsyncLocalStorage<AbortSignal>();

const executor = new RpcPeer(
  (frame) => port.postMessage(frame),
  async (method, params, signal) => {
    if (method === 'load') {
      loaded = await load(params as Load);
      return stepOwners();
    }
    if (!loaded) throw new FreeholdError('HOST_UNREACHABLE', 'The bundle is not loaded.');
    if (method === 'deliver') return loaded.deliver(params as Delivery);
    const answered = senderGone.run(signal(), webhook, loaded.engine, params as WebhookRequest);
    const gone = once(signal(), 'abort').then(() =>
      Promise.reject(new FreeholdError('TIMED_OUT', 'The workflow did not answer in time.')),
    );
    return Promise.race([answered, gone]);
  },
);
port.on('message', (frame) => executor.receive(frame));

keepPayloadsOutOfSdkLog();
// One step's forgotten promise must not take down the steps of every other run.
process.on('unhandledRejection', (reason) => console.error('Unhandled rejection in step code:', reason));

/** The SDK would poll for ever for the answer to a webhook. A read that never ends is simply collected. */
function send(method: string, params: unknown, signal?: AbortSignal): Promise<unknown> {
  const gone = method === 'streams.read' ? senderGone.getStore() : undefined;
  return gone?.aborted ? new Promise(() => undefined) : executor.call(method, params, gone ?? signal);
}

async function load({ bundle, deploymentId, webhookPort, isForeign }: Load): Promise<Loaded> {
  let deliver: Loaded['deliver'] | undefined;
  const world = createWorldOver({
    send,
    deploymentId: () => Promise.resolve(deploymentId),
    createQueueHandler(prefix, handler) {
      deliver = (delivery) => runDelivery(prefix, handler, delivery);
      return () => Promise.resolve(new Response());
    },
  });
  pinWebhookPort(webhookPort);
  try {
    const engine = isForeign ? await ownEngine() : ((await importSource('engine', bundle.engine)) as Engine);
    engine.setWorld(world);
    if (!isForeign) await importSource('steps', bundle.steps);
    for (const [name, step] of registeredSteps()) {
      const mistake = mistakeIn(name, step);
      if (mistake) throw new Error(mistake);
    }
    // The first request makes the SDK hand over its handler. Deliveries then skip HTTP altogether.
    await engine.workflowEntrypoint(fromUtf8(bundle.orchestrator))(new Request('http://bundle.invalid/'));
    if (!deliver) throw new Error('its SDK offers no queue handler');
    return { deliver, engine };
  } catch (error) {
    throw new FreeholdError('BUNDLE_INVALID', `The bundle does not load: ${messageOf(error)}`);
  }
}

async function ownEngine(): Promise<Engine> {
  disableNodeVm();
  const [{ setWorld, workflowEntrypoint }, { resumeWebhook }] = await Promise.all([
    import('workflow/runtime'),
    import('workflow/api'),
  ]);
  return { setWorld, workflowEntrypoint, resumeWebhook };
}

function stepOwners(): StepOwners {
  const owned = [...registeredSteps()].flatMap(([step, { owner }]) =>
    typeof owner === 'string' ? [{ step, party: owner }] : [],
  );
  return sorted(owned, ({ step }) => step);
}

/** Node imports only files, so the code is in one for a moment, outside the data directory. */
async function importSource(name: string, source: Uint8Array): Promise<unknown> {
  const directory = await mkdtemp(join(tmpdir(), 'freehold-'));
  try {
    const file = join(directory, `${name}.mjs`);
    await writeFile(file, source);
    return await import(pathToFileURL(file).href);
  } finally {
    await rm(directory, { recursive: true, force: true });
  }
}

async function webhook(engine: Engine, { token, url, ...init }: WebhookRequest): Promise<WebhookResponse> {
  try {
    const response = await engine.resumeWebhook(token, new Request(url, init));
    return {
      status: response.status,
      headers: [...response.headers],
      body: new Uint8Array(await response.arrayBuffer()),
    };
  } catch (error) {
    if (HookNotFoundError.is(error))
      throw new FreeholdError('HOOK_NOT_FOUND', 'No open webhook has this token.');
    // The SDK's messages may quote the token.
    throw new FreeholdError('DELIVERY_FAILED', messageOf(error).replaceAll(token, '[token]'));
  }
}
