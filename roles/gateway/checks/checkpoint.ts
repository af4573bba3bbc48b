import type { IncomingMessage } from 'node:http';
import type { Readable } from 'node:stream';
import type { FastifyInstance, FastifyReply } from 'fastify';
import { z } from 'zod';
import type { Customer } from '../../../core/coordination/vendors/customer.ts';
import { Customers } from '../../../core/coordination/vendors/customers.ts';
import {
  type Chain,
  chainPermits,
  grantInvalid,
  MAX_CHAIN_BYTES,
  pathAmbiguous,
} from '../../../core/keys/chain.ts';
import { grantTerms } from '../../../core/keys/grant.ts';
import { type SignedRequest, verifyRequest } from '../../../core/keys/request-signature.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { type Card, CARD_PATH, ERROR_HEADER, REVOCATIONS_PATH } from '../../../core/node/gateway-http.ts';
import { jsonBody, readBodiesAsBytes, sendProblem } from '../../../core/node/http.ts';
import type { WebLinkParts } from '../../../core/node/swarm/web-links.ts';
import { fromHex, toHex } from '../../../core/protocol/bytes.ts';
import { decode } from '../../../core/protocol/codec.ts';
import type { Engagement } from '../../../core/protocol/engagement.ts';
import { MAX_TARGET_LENGTH, type Route, segmentsOf } from '../../../core/protocol/route-rule.ts';
import { Authority, hasHadWitnesses } from './authority.ts';
import { Fence, noMajority } from './fence.ts';
import { Nonces } from './nonces.ts';
import type { Revocations } from './revocations.ts';
import { spool, type Spooled } from './spool.ts';

const revocationBody = z.strictObject({
  format: z.literal(1),
  token: z.string().max(MAX_CHAIN_BYTES),
  by: z.string().max(128),
  signature: z.string().regex(/^[0-9a-f]{128}$/),
});

export interface CheckpointParts extends WebLinkParts {
  owners: string[];
  revocations: Revocations;
  upstreams: string[];
  card: Pick<Card, 'proxies' | 'patienceMs'>;
  /** Where large bodies wait. */
  spoolDirectory: string;
  onRevoked?(chain: Chain, by: string): Promise<void>;
}

/** What is known of a request so far. Each field is set once it has been proved. */
export interface Findings {
  signed?: SignedRequest;
  circle?: string;
  chain?: Chain;
  /** Whether an executor of the granted circle has just signed it, for this gateway. */
  isFromExecutor?: true;
}

/** A request that is signed and granted. Whether its caller still leads the run is yet to be asked. */
export interface Permit extends Required<Omit<Findings, 'isFromExecutor'>> {
  route: Route;
  customer: Customer;
}

/** The checks that stand between a request and an API: signature, grant, body and epoch. */
export class Checkpoint {
  readonly customers: Customers;
  readonly #parts: CheckpointParts;
  readonly #authority: Authority;
  readonly #nonces = new Nonces();
  readonly #fences = new WeakMap<Customer, Fence>();

  constructor(parts: CheckpointParts) {
    this.#parts = parts;
    this.#authority = new Authority(parts.owners, parts.revocations);
    this.customers = new Customers({
      ...parts,
      role: 'gateway',
      admit: (...shown) => this.#admit(...shown),
    });
  }

  /** Adds the routes by which circles link to it, callers get a nonce and issuers revoke. None needs a token. */
  async listenOn(server: FastifyInstance): Promise<void> {
    await this.customers.listenOn(server);
    await server.register((scope, _options, done) => {
      readBodiesAsBytes(scope);
      scope.get(CARD_PATH, (_request, reply): Card => {
        reply.header('cache-control', 'no-store');
        return { format: 1, nonce: this.#nonces.current(), ...this.#parts.card };
      });
      scope.post(REVOCATIONS_PATH, { bodyLimit: 2 * MAX_CHAIN_BYTES }, async (request, reply) => {
        try {
          const { token, by, signature } = jsonBody(revocationBody, request);
          const { chain, isNew } = await this.#authority.revoke(token, by, fromHex(signature));
          if (isNew) await this.#parts.onRevoked?.(chain, by);
          return { revoked: chain.last.id };
        } catch (error) {
          return refuse(reply, FreeholdError.from(error));
        }
      });
      done();
    });
  }

  /** `path` is the part of the request's that the upstream will see. */
  async permit(request: IncomingMessage, upstream: string, path: string, found: Findings): Promise<Permit> {
    const { method = '', url = '', headers } = request;
    if (url.length > 2 * MAX_TARGET_LENGTH)
      throw new FreeholdError('LIMIT_EXCEEDED', 'The path and query are too long.');
    const signed = (found.signed = verifyRequest(method, url, headers));
    const grant = await this.#authority.grantIn(signed.grant);
    const { chain, circle } = Object.assign(found, { chain: grant.chain, circle: grant.circle });
    this.#authority.assertInForce(chain);
    if (!this.#parts.upstreams.includes(upstream)) throw unknownUpstream();

    const customer = this.customers.get(circle);
    if (!customer || !hasHadWitnesses(customer.rosters, grant)) throw noMajority();
    // A grant is no secret, so anyone could sign with a key of their own. They must not use up nonces or rates.
    if (customer.member(toHex(signed.executor))?.role !== 'executor')
      throw new FreeholdError(
        'NOT_A_MEMBER',
        'The request is not signed by an executor of the circle that has the grant.',
      );
    this.#nonces.spend(signed.nonce, signed.signature);
    found.isFromExecutor = true;

    const segments = url.includes('#') ? undefined : segmentsOf(path);
    if (!segments) throw pathAmbiguous();
    const route = { method, segments };
    if (chain.upstream !== upstream || !chainPermits(chain, route, { circle, runId: signed.runId }))
      throw new FreeholdError('NOT_GRANTED', 'The grant does not permit this run that method and path.');
    return { signed, circle, chain, route, customer };
  }

  receive(
    request: IncomingMessage,
    source: Readable,
    { signed }: Permit,
    maxBytes: number,
  ): Promise<Spooled> {
    const { headers } = request;
    const length = headers['transfer-encoding'] ? undefined : Number(headers['content-length'] ?? 0);
    return spool(source, {
      contentDigest: signed.contentDigest,
      length,
      maxBytes,
      directory: this.#parts.spoolDirectory,
    });
  }

  /** Call once the whole body has arrived, however long that took. */
  assertStillGranted({ chain }: Permit): void {
    this.#authority.assertInForce(chain);
  }

  /** Call once the whole body has arrived. */
  assertLeads({ customer, signed }: Permit): Promise<void> {
    const fence = this.#fences.get(customer) ?? new Fence(customer);
    this.#fences.set(customer, fence);
    return fence.assertLeads(signed);
  }

  close(): Promise<void> {
    return this.customers.close();
  }

  async #admit({ terms }: Engagement, { id, rosters }: Customer): Promise<void> {
    const grant = await this.#authority.grantIn(decode(grantTerms, terms).token);
    this.#authority.assertInForce(grant.chain);
    if (grant.circle !== toHex(id) || !hasHadWitnesses(rosters, grant))
      throw grantInvalid('it is to another circle');
    if (!this.#parts.upstreams.includes(grant.chain.upstream)) throw unknownUpstream();
  }
}

const unknownUpstream = (): FreeholdError =>
  new FreeholdError('UPSTREAM_UNKNOWN', 'The gateway has no upstream of that name.');

export function refuse(reply: FastifyReply, error: FreeholdError): FastifyReply {
  sendProblem(reply.header(ERROR_HEADER, error.code), error);
  return reply;
}
