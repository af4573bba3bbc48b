// The owner's side of a grant.
import { existsSync } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { Agent, request } from 'undici';
import { MAX_SCOPES, type Scope, UPSTREAM_NAME } from '../../core/keys/chain.ts';
import { circleOfDid, didOf, keyOfDid } from '../../core/keys/did.ts';
import { formatGrant, type Grant, parseGrant, REVOCATION } from '../../core/keys/grant.ts';
import { NODE_SECRET, nodeKeysOf } from '../../core/keys/identity.ts';
import { delegate } from '../../core/keys/ucan.ts';
import { readEndpoint, readSecret } from '../../core/node/data-directory.ts';
import { isoOf } from '../../core/node/dates.ts';
import { writeDurably } from '../../core/node/durable-file.ts';
import { FreeholdError, messageOf } from '../../core/node/errors.ts';
import { REVOCATIONS_PATH } from '../../core/node/gateway-http.ts';
import { addressToDial, hostOf, lookupAs, type Network, parseOrigin } from '../../core/node/network.ts';
import { readPasted } from '../../core/node/user-text.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { MAX_CA_BYTES, MAX_URL_BYTES, MAX_VENDOR_URLS } from '../../core/protocol/engagement.ts';
import { formatRule, parseRule, RULE_ADVICE } from '../../core/protocol/route-rule.ts';
import type { KeyPair } from '../../core/protocol/signature.ts';
import { revocationLine } from '../../roles/gateway/checks/revocations.ts';
import { readCertificates } from '../../roles/gateway/tls.ts';
import { keysIn } from '../enrolment.ts';
import { gatewayDirectory } from '../vendor-address.ts';
import { type CommonOptions, print } from '../output.ts';
import { configFor } from './serve.ts';

const ISSUED_FOLDER = 'grants';
const REVOKE_DEADLINE_MS = 10_000;

type GrantOptions = CommonOptions & {
  to: string;
  allow?: string[];
  run?: string;
  circle?: string;
  expires: number;
  gateway?: string[];
  ca?: string;
  from?: string;
};

const usage = (message: string): FreeholdError => new FreeholdError('USAGE', message);

export async function owner(options: CommonOptions): Promise<void> {
  const did = didOf((await keysIn(gatewayDirectory(options))).keyPair.publicKey);
  print(options, { did }, () => [did]);
}

/** Makes no key: one that no gateway knows would sign grants that look right and are refused. */
async function signerIn(data: string): Promise<KeyPair> {
  if (existsSync(join(data, 'keys', NODE_SECRET)))
    return nodeKeysOf(await readSecret(data, NODE_SECRET)).keyPair;
  throw usage(
    `${data} has no key. Name the gateway's directory with --data, or one that \`freehold gateway owner\` made.`,
  );
}

export async function grant(upstream: string, options: GrantOptions): Promise<void> {
  const data = gatewayDirectory(options);
  if (!UPSTREAM_NAME.test(upstream))
    throw usage('The name of an upstream has up to 64 letters, digits and dashes.');
  if (!keyOfDid(options.to) && !circleOfDid(options.to))
    throw usage('--to takes the DID that `freehold status` prints in the circle, or a did:key.');
  const parent = options.from === undefined ? undefined : parseGrant(await readPasted(options.from));
  const scopes = scopesOf(upstream, options, parent);
  const signer = await signerIn(data);
  const urls = originsOf(options.gateway ?? parent?.urls ?? [(await readEndpoint(data))?.url ?? []].flat());
  const ca = options.ca ? await readCertificates(options.ca) : (parent?.ca ?? null);
  if (ca && ca.length > MAX_CA_BYTES)
    throw usage(`--ca takes at most ${MAX_CA_BYTES} bytes of certificates.`);
  const expiresAtMs = Math.min(Date.now() + options.expires, parent?.chain.expiresAtMs ?? Infinity);
  if (expiresAtMs <= Date.now())
    throw new FreeholdError('GRANT_EXPIRED', 'The grant that would be passed on has expired.');

  const chain = await delegate(signer, { audience: options.to, scopes, expiresAtMs, proof: parent?.chain });
  const [line, { id }, expiresAt] = [formatGrant({ chain, urls, ca }), chain.last, isoOf(chain.expiresAtMs)];
  // So that it can be revoked by the id that the audit log shows.
  await mkdir(join(data, ISSUED_FOLDER), { recursive: true });
  await writeDurably(join(data, ISSUED_FOLDER, id), `${line}\n`);
  const allow = scopes.map(({ rule }) => formatRule(rule));
  print(options, { grant: line, id, upstream, allow, gateways: urls, expiresAt }, () => [line]);
  if (!options.json)
    console.error(
      `Grant ${id} allows ${allow.join(', ')} on ${upstream} at ${urls.join(', ')}, until ${expiresAt}.`,
    );
}

function scopesOf(
  upstream: string,
  { allow, circle, run }: GrantOptions,
  parent: Grant | undefined,
): Scope[] {
  const inherited = parent?.chain.last.scopes ?? [];
  const rules = allow?.map(parseRule) ?? inherited.map(({ rule }) => rule);
  if (rules.length === 0 || rules.length > MAX_SCOPES)
    throw usage(`Say what is allowed, up to ${MAX_SCOPES} times, as in --allow "POST /v1/charges".`);
  return rules.map((rule) => {
    if (!rule) throw usage(`--allow: ${RULE_ADVICE}.`);
    return { upstream, rule, circle: circle ?? inherited[0]?.circle, run: run ?? inherited[0]?.run };
  });
}

function originsOf(given: string[]): string[] {
  const origins = [...new Set(given.map((url) => parseOrigin(url) ?? ''))];
  if (
    origins.length > 0 &&
    origins.length <= MAX_VENDOR_URLS &&
    origins.every((url) => url && url.length <= MAX_URL_BYTES)
  )
    return origins;
  throw usage(
    `Name up to ${MAX_VENDOR_URLS} gateways without a path, as in --gateway https://gateway.example.com:8443.`,
  );
}

export async function revoke(
  given: string,
  options: CommonOptions & { config?: string; gateway?: string[] },
): Promise<void> {
  const data = gatewayDirectory(options);
  const issued = /^[0-9a-f]{32}$/.test(given) ? join(data, ISSUED_FOLDER, given) : undefined;
  if (issued && !existsSync(issued))
    throw new FreeholdError(
      'GRANT_NOT_FOUND',
      `${data} made no grant with that id. Give the grant itself, or revoke the one that it was passed on from.`,
    );
  const { chain, urls, ca } = parseGrant(await readPasted(issued ? `@${issued}` : given));
  const signer = await signerIn(data);
  const { network } = await configFor('gateway', options);
  const { id, token } = chain.last;
  const body = JSON.stringify({
    format: 1,
    token,
    by: didOf(signer.publicKey),
    signature: toHex(REVOCATION.sign(id, signer)),
  });
  const gateways = await Promise.all(
    originsOf(options.gateway ?? urls).map(async (url) => ({
      url,
      problem: await tell(url, body, ca, network).then(() => null, messageOf),
    })),
  );
  const isDone = gateways.every(({ problem }) => problem === null);
  print(options, { id, revoked: isDone, gateways }, () => [
    ...gateways.map(({ url, problem }) =>
      problem ? `${url} has not revoked ${id}: ${problem}` : `${url} has revoked ${id}.`,
    ),
    ...(isDone
      ? []
      : [
          '',
          "Run this again, or add this line to that gateway's list of revoked grants:",
          revocationLine(chain.last),
        ]),
  ]);
  if (!isDone) process.exitCode = 1;
}

async function tell(url: string, body: string, ca: string | null, network: Network): Promise<void> {
  const lookup = lookupAs(await addressToDial(network, hostOf(new URL(url))));
  const dispatcher = new Agent({ maxResponseSize: 64 * 1024, connect: { lookup, ...(ca && { ca }) } });
  try {
    const signal = AbortSignal.timeout(REVOKE_DEADLINE_MS);
    const answer = await request(url + REVOCATIONS_PATH, { method: 'POST', body, dispatcher, signal });
    const { revoked, detail } = {
      ...((await answer.body.json().catch(() => null)) as { revoked?: unknown; detail?: unknown }),
    };
    if (!revoked)
      throw new Error(typeof detail === 'string' ? detail : 'what answers there is not a gateway');
  } finally {
    await dispatcher.destroy();
  }
}
