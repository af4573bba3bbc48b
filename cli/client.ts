import { type IncomingMessage, request as httpRequest } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { json } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { setTimeout as delay } from 'node:timers/promises';
import { dataPath } from '../core/node/data-directory.ts';
import { codeOf, FreeholdError, messageOf } from '../core/node/errors.ts';
import { locate, type Target, watchForSilence } from '../core/node/locate.ts';
import type { CommonOptions } from './output.ts';

/** Longer than the longest wait that the API is asked for, and than loading a bundle. */
const SILENCE_DEADLINE_MS = 90_000;
const RETRY_MS = 100;
/** How long a command that waits goes on looking for an executor that has gone away. */
export const RESTART_PATIENCE_MS = 60_000;
/** How long any other command does, which covers a node that is still starting. */
const FIRST_PATIENCE_MS = 3000;
const AWAY = new Set(['EXECUTOR_UNREACHABLE', 'SHUTTING_DOWN']);
const MENDING = new Set(['NO_QUORUM', 'NOT_LEADER', 'PEER_UNREACHABLE', 'TIMED_OUT']);
const STARTED_WITH = { executor: 'dev', 'wake service': 'wake', 'blind peer': 'blindpeer' };

export type ClientOptions = CommonOptions & { url?: string };

interface Call {
  query?: Record<string, string | number | boolean | string[] | undefined>;
  /** Sent with POST: bytes as they are, and anything else as JSON. */
  body?: object;
  /** Sent with POST as it comes, and made anew for each try. */
  upload?: () => AsyncIterable<Uint8Array>;
  method?: 'DELETE';
  /** Given, it also waits out a circle that is without a quorum or a leader. */
  patienceMs?: number;
  /** For work that may take minutes. A node that has gone is still noticed. */
  isSlow?: boolean;
  signal?: AbortSignal;
}

export function targetOf({ data, url }: ClientOptions): Target {
  const { env } = process;
  // A --data on the command line outranks a URL in the environment.
  return {
    data: dataPath(data, env),
    url: url ?? (data ? undefined : env.FREEHOLD_URL),
    token: env.FREEHOLD_TOKEN?.trim() || undefined,
  };
}

/** The HTTP API of the node that `--url` or `--data` names. Every call that it makes is safe to repeat. */
export class Client {
  readonly #target: Target;
  readonly #role: keyof typeof STARTED_WITH;
  /** Whether the last call was sent without being answered, and so may have taken effect unseen. */
  isInDoubt = false;

  constructor(options: ClientOptions, role: keyof typeof STARTED_WITH = 'executor') {
    this.#role = role;
    this.#target = targetOf(options);
  }

  /** For the routes at which a signature is the credential. */
  static withoutToken(options: ClientOptions): Client {
    const client = new Client(options);
    client.#target.token ??= 'none';
    return client;
  }

  call<T>(path: string, call: Call = {}): Promise<T> {
    return this.#persist(path, call, async (response) => (await json(response)) as T);
  }

  /** For an answer that is not JSON. */
  open(path: string, call: Call = {}): Promise<IncomingMessage> {
    return this.#persist(path, call, (response) => Promise.resolve(response));
  }

  async #persist<T>(path: string, call: Call, read: (response: IncomingMessage) => Promise<T>): Promise<T> {
    let deadline: number | undefined;
    for (this.isInDoubt = false; ; await delay(RETRY_MS)) {
      try {
        return await this.#send(path, call, read);
      } catch (error) {
        const { code, details } = FreeholdError.from(error);
        const mayPass = AWAY.has(code) || (call.patienceMs !== undefined && MENDING.has(code));
        if (details?.inDoubt) this.isInDoubt = true;
        deadline ??= performance.now() + (call.patienceMs ?? FIRST_PATIENCE_MS);
        if (!mayPass || performance.now() > deadline || call.signal?.aborted) throw error;
      }
    }
  }

  async #send<T>(
    path: string,
    { query = {}, body, upload, method, isSlow }: Call,
    read: (response: IncomingMessage) => Promise<T>,
  ): Promise<T> {
    const address = await locate(this.#target);
    if (!address) {
      throw new FreeholdError(
        'EXECUTOR_UNREACHABLE',
        `No ${this.#role} is running on ${this.#target.data}. Start one with \`freehold ${STARTED_WITH[this.#role]}\`, or name one with --data or --url.`,
      );
    }
    const url = new URL(address.url + path);
    for (const [name, value] of Object.entries(query))
      for (const each of [value ?? []].flat()) url.searchParams.append(name, String(each));
    const answered = new AbortController();
    try {
      const response = await new Promise<IncomingMessage>((resolve, reject) => {
        const options = {
          method: method ?? (body || upload ? 'POST' : 'GET'),
          headers: { authorization: `Bearer ${address.token}` },
          timeout: isSlow ? 0 : SILENCE_DEADLINE_MS,
        };
        const request = (url.protocol === 'https:' ? httpsRequest : httpRequest)(url, options, resolve);
        const giveUp = (): unknown => request.destroy(new Error('it does not answer'));
        request.on('error', reject).on('timeout', giveUp);
        watchForSilence(address, answered.signal, giveUp);
        if (upload) pipeline(upload(), request).catch(reject);
        else request.end(body instanceof Uint8Array ? body : JSON.stringify(body));
      });
      if ((response.statusCode ?? 500) < 300) return await read(response);
      const { code, detail, details } = (await json(response)) as Record<string, unknown>;
      // An upload that was refused goes no further.
      if (upload) response.socket?.destroy();
      if (code === undefined) throw new SyntaxError('The answer has no code.');
      throw FreeholdError.fromBody({ code, message: detail, details });
    } catch (error) {
      if (error instanceof FreeholdError) throw error;
      if (codeOf(error) !== 'ECONNREFUSED') this.isInDoubt = true;
      const reason = error instanceof SyntaxError ? 'what answers there is not Freehold' : messageOf(error);
      throw new FreeholdError(
        'EXECUTOR_UNREACHABLE',
        `The ${this.#role} at ${url.origin} cannot be reached: ${reason}.`,
      );
    } finally {
      answered.abort();
    }
  }
}

export const runPath = (runId: string, rest = ''): string => `/v1/runs/${encodeURIComponent(runId)}${rest}`;
