import type { FastifyInstance } from 'fastify';
import { z } from 'zod';
import { UPSTREAM_NAME } from '../../../core/keys/chain.ts';
import { parseGrant } from '../../../core/keys/grant.ts';
import { jsonBody } from '../../../core/node/http.ts';
import { MAX_PASTED_BYTES } from '../../../core/node/user-text.ts';
import type { Grants } from '../gateways/grants.ts';

const grantBody = z.strictObject({
  grant: z.string().max(MAX_PASTED_BYTES),
  /** What steps call the upstream. By default, what its owner does. */
  as: z.string().regex(UPSTREAM_NAME, 'Use up to 64 letters, digits and dashes').optional(),
  replace: z.boolean().default(false),
});

export function addGrantRoutes(server: FastifyInstance, grants: Grants): void {
  server.get('/v1/grants', () => ({ grants: grants.all.map((each) => grants.describe(each)) }));
  server.post('/v1/grants', (request) => {
    const body = jsonBody(grantBody, request);
    const grant = parseGrant(body.grant);
    return grants.add(grant, body.as ?? grant.chain.upstream, body.replace);
  });
  server.delete<{ Params: { name: string } }>('/v1/grants/:name', async ({ params }) => ({
    dropped: await grants.drop(params.name),
  }));
}
