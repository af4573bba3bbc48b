// What keeps other sites away from the dashboard, and the dashboard away from everything else.
import { isIP } from 'node:net';
import type { FastifyInstance, FastifyRequest } from 'fastify';
import { FreeholdError } from '../../../core/node/errors.ts';

const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  // No text can become markup or code, even by a mistake in the page.
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
];

const HEADERS = {
  'content-security-policy': POLICY.join('; '),
  'x-content-type-options': 'nosniff',
  // The link that signs a viewer in has the token in it.
  'referrer-policy': 'no-referrer',
  'cross-origin-opener-policy': 'same-origin',
  'cross-origin-resource-policy': 'same-origin',
  'cache-control': 'no-store',
};

/** Another site can point a name of its own at this address, but it cannot own an address or `localhost`. */
function assertOwnSite({ headers: { host = '', origin } }: FastifyRequest, origins: string[]): void {
  const asked =
    URL.canParse(`http://${host}`) && /^[\w.:[\]-]+$/.test(host) ? new URL(`http://${host}`) : undefined;
  const name = asked?.hostname.replace(/^\[|\]$/g, '') ?? '';
  const isListed = origins.some((each) => new URL(each).hostname === asked?.hostname);
  if (name !== 'localhost' && !isIP(name) && !isListed)
    throw new FreeholdError(
      'ORIGIN_REFUSED',
      'The indexer is not served under this name. List it in indexer.origins.',
    );
  if (origin !== undefined && origin !== asked?.origin && !origins.includes(origin))
    throw new FreeholdError('ORIGIN_REFUSED', 'The request comes from a page of another site.');
}

export function guard(scope: FastifyInstance, origins: string[]): void {
  scope.addHook('onRequest', (request, reply, next) => {
    reply.headers(HEADERS);
    assertOwnSite(request, origins);
    next();
  });
}
