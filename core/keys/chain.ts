// Reads a chain of UCANs, in the one narrow form that Freehold takes. The library would take much more, at a price:
// it follows any number of proofs, and quotes whole tokens in its errors.
import { createHash } from 'node:crypto';
import { z } from 'zod';
import { isoOf } from '../node/dates.ts';
import { FreeholdError } from '../node/errors.ts';
import { covers, formatRule, parseRule, permits, type Route, type Rule } from '../protocol/route-rule.ts';
import { circleOfDid, keyOfDid } from './did.ts';

export const MAX_CHAIN_BYTES = 8192;
export const MAX_LINKS = 4;
export const MAX_SCOPES = 32;
const MAX_SECONDS = 253_402_300_799;
export const UPSTREAM_NAME = /^[a-z0-9][\w-]{0,63}$/i;

/** What one capability permits. It is all in the resource, since nothing checks a UCAN's facts. */
export interface Scope {
  upstream: string;
  rule: Rule;
  /** In hex. */
  circle?: string | undefined;
  run?: string | undefined;
}

export interface Link {
  /** A hash of what was signed, so that no other spelling of the token escapes a revocation. */
  id: string;
  token: string;
  issuer: string;
  audience: string;
  notBeforeMs: number;
  expiresAtMs: number;
  scopes: Scope[];
}

export interface Chain {
  /** From the owner's to the last. */
  links: Link[];
  last: Link;
  owner: string;
  upstream: string;
  /** A link may outlive its parent, so these are the narrowest of all. */
  notBeforeMs: number;
  expiresAtMs: number;
}

const seconds = z.int().min(0).max(MAX_SECONDS);
const header = z.strictObject({ alg: z.literal('EdDSA'), typ: z.literal('JWT'), ucv: z.literal('0.8.1') });
const payload = z.strictObject({
  iss: z.string().refine(keyOfDid),
  aud: z.string().refine((did) => keyOfDid(did) ?? circleOfDid(did)),
  nbf: seconds.optional(),
  exp: seconds,
  nnc: z.string().optional(),
  fct: z.tuple([]).optional(),
  att: z
    .array(z.strictObject({ with: z.string(), can: z.string() }))
    .min(1)
    .max(MAX_SCOPES),
  prf: z.array(z.string()).max(1),
});

export const grantInvalid = (reason: string): FreeholdError =>
  new FreeholdError('GRANT_INVALID', `The grant is not valid: ${reason}.`);

export const pathAmbiguous = (): FreeholdError =>
  new FreeholdError('PATH_AMBIGUOUS', 'The path has an empty or dotted segment, or an escaped separator.');

export function assertUnexpired({ expiresAtMs }: Chain, nowMs = Date.now()): void {
  if (nowMs >= expiresAtMs)
    throw new FreeholdError('GRANT_EXPIRED', `The grant expired at ${isoOf(expiresAtMs)}.`);
}

export function capabilityOf({ upstream, rule, circle, run }: Scope): { with: string; can: string } {
  const [method, path] = formatRule(rule).split(' ');
  const query = [circle && `circle=${circle}`, run && `run=${run}`].filter(Boolean).join('&');
  return { with: `freehold://${upstream}${path}${query && `?${query}`}`, can: `http/${method}` };
}

function scopeOf(capability: { with: string; can: string }): Scope {
  const resource = /^freehold:\/\/([^/]+)([^?]+)\??(?:circle=([0-9a-f]{64}))?&?(?:run=(wrun_\w{1,59}))?$/;
  const [, upstream = '', path, circle, run] = resource.exec(capability.with) ?? [];
  const rule = parseRule(`${capability.can.slice('http/'.length)} ${path}`);
  const scope = rule && UPSTREAM_NAME.test(upstream) && { upstream, rule, circle, run };
  if (scope && JSON.stringify(capabilityOf(scope)) === JSON.stringify(capability)) return scope;
  throw grantInvalid('it has a capability that is not an HTTP method on a freehold:// resource');
}

function readLink(token: string): { link: Link; proof: string | undefined } {
  const parts = token.split('.');
  const decoded = parts.map((part) => Buffer.from(part, 'base64url'));
  const isCanonical = decoded.every((bytes, index) => bytes.toString('base64url') === parts[index]);
  if (parts.length !== 3 || !isCanonical || decoded[2]?.length !== 64)
    throw grantInvalid('a token is not three parts of base64url');
  let claims: z.infer<typeof payload>;
  try {
    header.parse(JSON.parse(String(decoded[0])));
    claims = payload.parse(JSON.parse(String(decoded[1])));
  } catch {
    throw grantInvalid(
      `a token is not a UCAN 0.8.1 by an Ed25519 key, with one proof and ${MAX_SCOPES} capabilities at most`,
    );
  }
  const link = {
    id: createHash('sha256').update(`${parts[0]}.${parts[1]}`).digest('hex').slice(0, 32),
    token,
    issuer: claims.iss,
    audience: claims.aud,
    notBeforeMs: (claims.nbf ?? 0) * 1000,
    expiresAtMs: claims.exp * 1000,
    scopes: claims.att.map(scopeOf),
  };
  return { link, proof: claims.prf[0] };
}

const isWithin = (child: Scope, parent: Scope): boolean =>
  covers(parent.rule, child.rule) &&
  child.circle === (parent.circle ?? child.circle) &&
  child.run === (parent.run ?? child.run);

/** Checks all but the signatures, the time and who the owner is. */
export function readChain(token: string): Chain {
  if (token.length > MAX_CHAIN_BYTES) throw grantInvalid(`it is over the limit of ${MAX_CHAIN_BYTES} bytes`);
  const links: Link[] = [];
  for (let next: string | undefined = token; next !== undefined;) {
    if (links.length === MAX_LINKS) throw grantInvalid(`it has more than ${MAX_LINKS} links`);
    const { link, proof } = readLink(next);
    links.unshift(link);
    next = proof;
  }
  const [root, last] = [links[0] as Link, links.at(-1) as Link];
  const { upstream } = root.scopes[0] as Scope;
  for (const [index, { issuer, scopes }] of links.entries()) {
    const parent = links[index - 1];
    if (scopes.some((scope) => scope.upstream !== upstream))
      throw grantInvalid('it names more than one upstream');
    if (parent && parent.audience !== issuer)
      throw grantInvalid('a link is not by the key that its proof was given to');
    if (parent && !scopes.every((scope) => parent.scopes.some((wider) => isWithin(scope, wider))))
      throw grantInvalid('a link permits more than its proof');
  }
  const notBeforeMs = Math.max(...links.map((link) => link.notBeforeMs));
  const expiresAtMs = Math.min(...links.map((link) => link.expiresAtMs));
  return { links, last, owner: root.issuer, upstream, notBeforeMs, expiresAtMs };
}

export function chainPermits({ last }: Chain, route: Route, by: { circle: string; runId: string }): boolean {
  return last.scopes.some(
    ({ rule, circle = by.circle, run = by.runId }) =>
      circle === by.circle && run === by.runId && permits(rule, route),
  );
}
