import { tmpdir } from 'node:os';
import { Readable } from 'node:stream';
import type { FastifyInstance } from 'fastify';
import fastifyPlugin from 'fastify-plugin';
import { Registry } from 'prom-client';
import { z } from 'zod';
import { UPSTREAM_NAME } from '../../core/keys/chain.ts';
import { KEY_BYTES, randomBytes } from '../../core/keys/cipher.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { OUTCOME_HEADER, WELL_KNOWN } from '../../core/node/gateway-http.ts';
import type { Logger } from '../../core/node/node.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { keyPairFromSeed } from '../../core/protocol/signature.ts';
import { Checkpoint, refuse } from './checks/checkpoint.ts';
import { Revocations } from './checks/revocations.ts';
import { owners } from './config.ts';

export interface CapabilityOptions {
  /** The upstream's name in grants. */
  name: string;
  /** Whose grants count, as `freehold gateway owner` prints them. */
  owners: string[];
  /** The file that lists revoked grants. It must exist, and `freehold revoke` adds to it. */
  revocations: string;
  /** The longest that a route takes to answer. Default: 60. */
  timeoutSeconds?: number;
}

/** Who is calling. A majority of the circle's witnesses affirmed it after the whole request had arrived. */
export interface Capability {
  circle: string;
  runId: string;
  /** Rises with each takeover of the run, so it serves as a fencing token. */
  epoch: number;
  executor: string;
  /** The same in every repeat of one effect. Store it with the effect, together with `circle`. */
  key: string;
  /** The id of the grant. */
  grant: string;
  /** The step's own headers. Any other that the request has is not signed. */
  headers: Record<string, string>;
}

declare module 'fastify' {
  interface FastifyRequest {
    /** Set on every route in the scope of the `capabilities` plugin. */
    capability: Capability;
  }
}

const optionsSchema = z.object({
  name: z.string().regex(UPSTREAM_NAME),
  owners: owners.min(1),
  revocations: z.string().min(1),
  timeoutSeconds: z.number().min(1).max(3600).default(60),
});

async function register(scope: FastifyInstance, given: CapabilityOptions): Promise<void> {
  const { data: options, error } = optionsSchema.safeParse(given);
  if (!options)
    throw new FreeholdError(
      'CONFIG_INVALID',
      `The plugin's options are not valid:\n${z.prettifyError(error)}`,
    );
  if (scope.prefix)
    throw new FreeholdError(
      'CONFIG_INVALID',
      `Register the plugin without a prefix, since it serves ${WELL_KNOWN}. Scopes within it may have one.`,
    );
  const closing = new AbortController();
  const log = scope.log as Logger;
  const checkpoint = new Checkpoint({
    keyPair: keyPairFromSeed(randomBytes(KEY_BYTES)),
    log,
    metrics: new Registry(),
    owners: options.owners,
    revocations: await Revocations.open(options.revocations, { log, closing: closing.signal }),
    upstreams: [options.name],
    card: { proxies: false, patienceMs: Math.ceil(options.timeoutSeconds * 1000) },
    spoolDirectory: tmpdir(),
  });
  scope.addHook('preClose', async () => {
    closing.abort();
    await checkpoint.close();
  });
  await checkpoint.listenOn(scope);

  scope.decorateRequest('capability');
  // With a callback, a refusal simply never calls it. An async hook would go on if the caller hung up first.
  scope.addHook('preParsing', (request, reply, payload, done) => {
    if (request.routeOptions.url?.startsWith(WELL_KNOWN)) return done(null, payload);
    const check = async (): Promise<Readable> => {
      const permit = await checkpoint.permit(request.raw, options.name, request.url.replace(/\?.*/s, ''), {});
      const body = await checkpoint.receive(request.raw, payload, permit, request.routeOptions.bodyLimit);
      if (reply.raw.closed) body.discard();
      else reply.raw.once('close', () => body.discard());
      checkpoint.assertStillGranted(permit);
      await checkpoint.assertLeads(permit);
      const { runId, epoch, executor, key, headers } = permit.signed;
      const { circle, chain } = permit;
      request.capability = {
        circle,
        runId,
        epoch,
        executor: toHex(executor),
        key,
        grant: chain.last.id,
        headers,
      };
      reply.header(OUTCOME_HEADER, 'accepted');
      const content = body.content();
      return content instanceof Readable ? content : Readable.from([content], { objectMode: false });
    };
    check().then(
      (verified) => done(null, verified),
      (thrown: unknown) => void refuse(reply, FreeholdError.from(thrown)),
    );
  });
}

/** Lets the routes of its scope be called only by the current executor of a run, within a grant. */
export const capabilities = fastifyPlugin(register, { name: 'freehold-capabilities', fastify: '5.x' });
