// What of a request reaches the upstream, and what of its answer reaches the caller.
import type { SignedRequest } from '../../../core/keys/request-signature.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { HOP_BY_HOP, SIGNATURE_FIELDS } from '../../../core/node/gateway-http.ts';
import type { UpstreamSettings } from '../config.ts';
import type { Credential } from './credential.ts';
import type { Mask } from './mask.ts';

export type Fields = { name: string; value: string }[];

const NEVER_SENT = new Set([
  ...HOP_BY_HOP,
  ...SIGNATURE_FIELDS,
  ...['host', 'content-length', 'expect', 'accept-encoding'],
  ...['authorization', 'cookie', 'api-key', 'x-api-key', 'x-auth-token'],
  // Servers and the proxies before them take these for the true method, path, host or client.
  ...[
    'forwarded',
    'proxy',
    'x-real-ip',
    'x-host',
    'x-rewrite-url',
    'x-http-method',
    'x-http-method-override',
    'x-method-override',
  ],
]);
const NEVER_SENT_PREFIX = /^(x-forwarded-|x-original-|freehold-)/;
/** A session's cookie is as good as the credential that opened it. */
const NEVER_RETURNED = new Set([
  ...HOP_BY_HOP,
  'set-cookie',
  'content-length',
  'content-encoding',
  'alt-svc',
]);

/** CGI and its heirs read both alike. */
const plainName = (name: string): string => name.replace(/[_.]/g, '-');

const namedIn = (connection: unknown): string[] =>
  typeof connection === 'string' || Array.isArray(connection)
    ? String(connection)
        .toLowerCase()
        .split(/\s*,\s*/)
    : [];

/** Only headers that the executor signed pass, so nothing on the way can add one. */
export function upstreamHeaders(
  signed: SignedRequest,
  settings: UpstreamSettings,
  { header }: Credential,
  isEffect: boolean,
): Record<string, string> {
  const ours = [settings.idempotency_header, header?.[0] ?? '', ...namedIn(signed.headers.connection)].map(
    plainName,
  );
  const passes = (name: string): boolean =>
    !NEVER_SENT.has(name) && !NEVER_SENT_PREFIX.test(name) && !ours.includes(name);
  const headers = Object.fromEntries(
    Object.entries(signed.headers).filter(([name]) => passes(plainName(name))),
  );
  // A credential cannot be found in a compressed answer.
  headers['accept-encoding'] = 'identity';
  if (isEffect && settings.idempotency === 'header') headers[settings.idempotency_header] = signed.key;
  if (header) headers[header[0]] = header[1];
  return headers;
}

function nameOf(parameter: string): string {
  const [name = ''] = new URLSearchParams(parameter).keys();
  return name.trim().toLowerCase().replace(/[. ]/g, '_').replace(/\[.*/s, '');
}

/** Several frameworks let this parameter stand for the method, which the rules have already judged. */
export function assertNoMethodIn(query: string): void {
  if (query && query.split(/[&;]/).some((parameter) => nameOf(parameter) === '_method'))
    throw new FreeholdError('ROUTE_DENIED', 'A query may not override the method.');
}

/** `query` has no question mark. The caller's own value for a credential's parameter is dropped. */
export function upstreamTarget(base: string, path: string, query: string, credential: Credential): string {
  if (!credential.query) return base + path + (query && `?${query}`);
  const ours = credential.query.map(encodeURIComponent).join('=');
  const isTheirs = (parameter: string): boolean =>
    parameter !== '' && parameter.split(';').every((each) => nameOf(each) !== nameOf(ours));
  return `${base}${path}?${[...query.split('&').filter(isTheirs), ours].join('&')}`;
}

export function returnedHeaders(given: NodeJS.Dict<string | string[]>, mask: Mask): Fields {
  const ofConnection = namedIn(given.connection);
  const fields: Fields = [];
  for (const [name, values = []] of Object.entries(given)) {
    if (NEVER_RETURNED.has(name) || name.startsWith('freehold-') || ofConnection.includes(name)) continue;
    for (const value of typeof values === 'string' ? [values] : values)
      fields.push({ name, value: mask.text(value) });
  }
  return fields;
}
