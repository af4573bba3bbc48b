import { EventEmitter } from 'node:events';
import type { LookupFunction } from 'node:net';
import { pipeline, type Readable, type Transform } from 'node:stream';
import { createBrotliDecompress, createUnzip } from 'node:zlib';
import { buildConnector, type Dispatcher, Pool } from 'undici';
import type { SignedRequest } from '../../../core/keys/request-signature.ts';
import { codeOf, FreeholdError } from '../../../core/node/errors.ts';
import { addressToDial, assertMayDial, lookupAs, type Network } from '../../../core/node/network.ts';
import { isRead, permits, resembles, type Route } from '../../../core/protocol/route-rule.ts';
import type { Spooled } from '../checks/spool.ts';
import type { UpstreamSettings } from '../config.ts';
import { readCertificates } from '../tls.ts';
import type { Watching } from '../watched-file.ts';
import { type Credential, loadCredential, NO_CREDENTIAL } from './credential.ts';
import {
  assertNoMethodIn,
  type Fields,
  returnedHeaders,
  upstreamHeaders,
  upstreamTarget,
} from './messages.ts';

export const MEGABYTE = 1024 * 1024;
/** An answer that says it is no longer than this is read whole before any of it is passed on. */
export const WHOLE_BODY_BYTES = 256 * 1024;
/** Below what servers commonly allow. A request on a connection that the server is just closing has an unknown outcome. */
const KEEP_ALIVE_MS = 1000;
const MAX_CONNECT_MS = 10_000;
const DECODERS: Record<string, () => Transform> = {
  gzip: createUnzip,
  'x-gzip': createUnzip,
  deflate: createUnzip,
  br: createBrotliDecompress,
};

/** With the credential masked. A body that streams throws UPSTREAM_FAILED if it is cut short. */
export interface Answer {
  status: number;
  headers: Fields;
  body: Buffer | AsyncIterable<Buffer>;
}

export interface Forwarded {
  signed: SignedRequest;
  path: string;
  query: string;
  body: Spooled;
  isEffect: boolean;
}

/** One API, with its rules and its credential. */
export class Upstream {
  readonly name: string;
  readonly settings: UpstreamSettings;
  readonly #credential: () => Credential;
  readonly #pool: Pool;
  /** The errors of connections that never opened, over which nothing can have been sent. */
  readonly #unopened = new WeakSet<Error>();

  private constructor(
    name: string,
    settings: UpstreamSettings,
    credential: () => Credential,
    network: Network,
    ca?: string,
  ) {
    this.name = name;
    this.settings = settings;
    this.#credential = credential;
    const lookup: LookupFunction = (host, options, done) =>
      void addressToDial(network, host).then(
        (address) => lookupAs(address)(host, options, done),
        (error: Error) => done(error, []),
      );
    // Ahead of the call's own deadline, which could not tell that nothing was sent.
    const timeout = Math.min((settings.timeout_seconds * 1000) / 2, MAX_CONNECT_MS);
    const connect = buildConnector({ timeout, ...(ca && { ca }), ...(network === 'private' && { lookup }) });
    this.#pool = new Pool(settings.url.origin, {
      keepAliveTimeout: KEEP_ALIVE_MS,
      keepAliveMaxTimeout: KEEP_ALIVE_MS,
      headersTimeout: 0,
      bodyTimeout: 0,
      connect: (options, done) =>
        connect(options, (...outcome) => {
          if (outcome[0]) this.#unopened.add(outcome[0]);
          done(...outcome);
        }),
    });
  }

  static async open(
    name: string,
    settings: UpstreamSettings,
    place: Watching & { env: NodeJS.ProcessEnv; network: Network },
  ): Promise<Upstream> {
    await assertMayDial(place.network, settings.url.href);
    const credential = settings.credential
      ? await loadCredential(name, settings.credential, place)
      : () => NO_CREDENTIAL;
    return new Upstream(
      name,
      settings,
      credential,
      place.network,
      settings.ca && (await readCertificates(settings.ca)),
    );
  }

  assertAllows(route: Route, query: string): void {
    const { allow, deny } = this.settings;
    assertNoMethodIn(query);
    if (deny.some((rule) => resembles(rule, route)) || !allow.some((rule) => permits(rule, route)))
      throw new FreeholdError(
        'ROUTE_DENIED',
        `The gateway's rules for ${this.name} do not allow that method and path.`,
      );
  }

  isEffect(route: Route): boolean {
    return !isRead(route.method) || this.settings.effects.some((rule) => resembles(rule, route));
  }

  /** Throws UPSTREAM_UNREACHABLE if nothing was sent, and UPSTREAM_FAILED if something may have been. */
  async send({ signed, path, query, body, isEffect }: Forwarded): Promise<Answer> {
    const { settings } = this;
    const credential = this.#credential();
    const headers = upstreamHeaders(signed, settings, credential, isEffect);
    if (body.size > 0) headers['content-length'] = String(body.size);
    const deadline = new Deadline(settings.timeout_seconds * 1000);
    try {
      const response = await this.#pool.request({
        method: signed.method,
        path: upstreamTarget(settings.url.pathname.replace(/\/$/, ''), path, query, credential),
        headers,
        body: body.size > 0 ? body.content() : null,
        idempotent: false,
        signal: deadline,
      });
      return await this.#read(response, signed.method, credential, deadline);
    } catch (error) {
      deadline.cancel();
      throw this.#explain(error, deadline);
    }
  }

  close(): Promise<void> {
    return this.#pool.destroy();
  }

  async #read(
    { statusCode: status, headers, body }: Dispatcher.ResponseData,
    method: string,
    { mask }: Credential,
    deadline: Deadline,
  ): Promise<Answer> {
    body.on('error', () => undefined).once('close', () => deadline.cancel());
    const head = { status, headers: returnedHeaders(headers, mask) };
    const encoding = String(headers['content-encoding'] ?? 'identity').toLowerCase();
    const isBodiless = method === 'HEAD' || status === 204 || status === 304;
    const length = isBodiless ? 0 : Number(headers['content-length']);
    const maxBytes = this.settings.max_response_mb * MEGABYTE;
    const isReadable = length === 0 || encoding === 'identity' || Object.hasOwn(DECODERS, encoding);
    if (status > 599 || length > maxBytes || !isReadable) {
      body.destroy();
      throw length > maxBytes
        ? this.#overLimit()
        : this.#failed('answered with a status or an encoding that the gateway cannot read');
    }
    if (method === 'HEAD' && /^\d+$/.test(String(headers['content-length'])))
      head.headers.push({ name: 'content-length', value: String(headers['content-length']) });
    if (length === 0 || (encoding === 'identity' && length <= WHOLE_BODY_BYTES))
      return { ...head, body: mask.bytes(Buffer.from(await body.arrayBuffer())) };
    const decoder = DECODERS[encoding]?.();
    const plain = decoder ? pipeline(body, decoder, () => undefined) : body;
    return { ...head, body: mask.stream(this.#limited(plain, maxBytes, deadline)) };
  }

  async *#limited(body: Readable, maxBytes: number, deadline: Deadline): AsyncGenerator<Buffer> {
    let size = 0;
    try {
      for await (const chunk of body as AsyncIterable<Buffer>) {
        if ((size += chunk.length) > maxBytes) throw this.#overLimit();
        yield chunk;
      }
    } catch (error) {
      throw this.#explain(error, deadline);
    }
  }

  /** Only an error's code is passed on. Its text may name the upstream's address, or quote a header. */
  #explain(error: unknown, deadline: Deadline): FreeholdError {
    const code = codeOf(error)?.replace(/\W/g, '') ?? 'unknown';
    if (error instanceof Error && this.#unopened.has(error))
      return new FreeholdError(
        'UPSTREAM_UNREACHABLE',
        `The gateway could not connect to ${this.name} (${code}), and sent nothing.`,
      );
    if (error instanceof FreeholdError) return error;
    return this.#failed(
      deadline.aborted ? `did not answer within ${this.settings.timeout_seconds} s` : `broke off (${code})`,
    );
  }

  #overLimit(): FreeholdError {
    return this.#failed(`answered with over ${this.settings.max_response_mb} MB`);
  }

  #failed(how: string): FreeholdError {
    return new FreeholdError('UPSTREAM_FAILED', `${this.name} ${how}.`);
  }
}

/** undici takes an emitter for a signal, which costs a fraction of an AbortController. */
class Deadline extends EventEmitter {
  aborted = false;
  readonly #timer: NodeJS.Timeout;

  constructor(afterMs: number) {
    super();
    this.#timer = setTimeout(() => this.emit('abort', (this.aborted = true)), afterMs);
  }

  cancel(): void {
    clearTimeout(this.#timer);
  }
}
