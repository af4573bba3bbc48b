import { extname } from 'node:path';
import { createInterface } from 'node:readline';
import { Worker } from 'node:worker_threads';
import { FreeholdError, messageOf } from '../../node/errors.ts';
import type { Logger } from '../../node/node.ts';
import { type Handler, RpcPeer } from '../../node/rpc.ts';
import type { StepOwners } from '../../protocol/manifest.ts';
import type { Bundle } from '../bundle.ts';
import type { Delivery, Outcome } from '../world/delivery.ts';
import { enableQuickJs, SANDBOX } from './sandbox.ts';

const THREAD = new URL(`./thread${extname(import.meta.url)}`, import.meta.url);
const LOAD_DEADLINE_MS = 60_000;

export interface Load {
  bundle: Bundle;
  deploymentId: string;
  webhookPort: number;
  /** For another party's bundle, of which only the orchestrator is loaded. */
  isForeign?: boolean;
}

export interface WebhookRequest {
  token: string;
  url: string;
  method: string;
  headers: [string, string][];
  body: Uint8Array | undefined;
}

export interface WebhookResponse {
  status: number;
  headers: [string, string][];
  body: Uint8Array;
}

/** A thread that runs one bundle, whose World calls go to `handler`. */
export class BundleWorker {
  /** The steps that name an owner. */
  stepOwners: StepOwners = [];
  readonly #thread: Worker;
  readonly #peer: RpcPeer;

  private constructor(handler: Handler, log: Logger, isForeign = false) {
    enableQuickJs();
    // Its output is piped, so that a step's console.log becomes a log line and stays off our stdout.
    this.#thread = new Worker(THREAD, {
      stdout: true,
      stderr: true,
      execArgv: [],
      ...(isForeign && SANDBOX),
    });
    this.#peer = new RpcPeer((frame) => this.#thread.postMessage(frame), handler);
    createInterface({ input: this.#thread.stdout }).on('line', (line) =>
      log.info({ stream: 'stdout' }, line),
    );
    createInterface({ input: this.#thread.stderr }).on('line', (line) =>
      log.warn({ stream: 'stderr' }, line),
    );
    const died = (reason: string): void =>
      this.#peer.close(new FreeholdError('DELIVERY_FAILED', `The worker ${reason}`));
    this.#thread
      .on('message', (frame) => this.#peer.receive(frame))
      .on('error', (error) => died(`crashed: ${messageOf(error)}`))
      .on('exit', (code) => died(`exited with code ${code}.`));
  }

  static async start(load: Load, handler: Handler, log: Logger): Promise<BundleWorker> {
    const worker = new BundleWorker(handler, log, load.isForeign);
    const tooSlow = new FreeholdError(
      'BUNDLE_INVALID',
      `The bundle did not load within ${LOAD_DEADLINE_MS} ms.`,
    );
    const deadline = setTimeout(() => worker.#peer.close(tooSlow), LOAD_DEADLINE_MS);
    try {
      worker.stepOwners = (await worker.#peer.call('load', load)) as StepOwners;
      return worker;
    } catch (error) {
      await worker.stop();
      throw error;
    } finally {
      clearTimeout(deadline);
    }
  }

  get isAlive(): boolean {
    return !this.#peer.isClosed;
  }

  /** Has no deadline, because a step may take as long as it likes. */
  deliver(delivery: Delivery): Promise<Outcome> {
    return this.#peer.call('deliver', delivery) as Promise<Outcome>;
  }

  /** Aborting gives up on the answer. The request still reaches the run. */
  webhook(request: WebhookRequest, signal: AbortSignal): Promise<WebhookResponse> {
    return this.#peer.call('webhook', request, signal) as Promise<WebhookResponse>;
  }

  async stop(): Promise<void> {
    this.#peer.close(new FreeholdError('HOST_UNREACHABLE', 'The worker was stopped.'));
    await this.#thread.terminate();
  }
}
