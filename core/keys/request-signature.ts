// Freehold's profile of HTTP message signatures (RFC 9421).
import { randomUUID } from 'node:crypto';
import { createSignatureSync } from 'http-message-sig';
import crypto from 'hypercore-crypto';
import { FreeholdError } from '../node/errors.ts';
import { SIGNED_FIELDS as FIELDS } from '../node/gateway-http.ts';
import { fromHex, toHex } from '../protocol/bytes.ts';
import type { Caller } from '../protocol/effect-vote.ts';
import type { KeyPair } from '../protocol/signature.ts';

const LABEL = 'freehold';
const TAG = 'freehold/1';
const DERIVED = ['@method', '@path', '@query'];
const REQUIRED = [...DERIVED, ...FIELDS].map((name) => `"${name}"`).join(' ');
const INPUT = new RegExp(
  `^${LABEL}=(\\(${REQUIRED}((?: "[a-z0-9!#$%&'*+.^_\`|~-]+")*)\\);created=\\d{1,15};` +
    `nonce="([\\w-]{1,64})\\.[\\w-]{1,64}";alg="ed25519";keyid="([0-9a-f]{64})";tag="${TAG}")$`,
);
const SIGNATURE = new RegExp(`^${LABEL}=:([A-Za-z0-9+/]{85}[AQgw]==):$`);

export interface Invocation {
  method: string;
  /** The path and the query, as they stand in the request line. */
  target: string;
  /** The step's own, in lower case. Every one is signed. */
  headers: Record<string, string>;
  contentDigest: string;
  key: string;
  runId: string;
  epoch: number;
  /** The chain's token. */
  grant: string;
  /** From the gateway's card, so that the signature serves at no other gateway and at no later time. */
  nonce: string;
}

/** Returns every header to send. */
export function signRequest(call: Invocation, keyPair: KeyPair): Record<string, string> {
  const values = [call.contentDigest, call.key, call.runId, String(call.epoch), call.grant];
  const fields = [
    ...FIELDS.map((name, index) => ({ name, value: values[index] as string })),
    ...Object.entries(call.headers).map(([name, value]) => ({ name, value })),
  ];
  const { signature, signatureInput } = createSignatureSync(
    { kind: 'request', method: call.method, targetUri: `http://gateway.invalid${call.target}`, fields },
    {
      label: LABEL,
      components: [...DERIVED, ...fields.map(({ name }) => name)],
      parameters: {
        created: Math.floor(Date.now() / 1000),
        nonce: `${call.nonce}.${randomUUID()}`,
        alg: 'ed25519',
        keyid: toHex(keyPair.publicKey),
        tag: TAG,
      },
      signer: { algorithm: 'ed25519', sign: (base) => crypto.sign(base, keyPair.secretKey) },
    },
  );
  const headers = Object.fromEntries(fields.map(({ name, value }) => [name, value]));
  return { ...headers, signature, 'signature-input': signatureInput };
}

export interface SignedRequest extends Invocation, Caller {
  signature: Buffer;
}

const unsigned = (reason: string): FreeholdError =>
  new FreeholdError(
    'REQUEST_UNSIGNED',
    `The request ${reason}. Call it from a step, with gateway(name).fetch().`,
  );

/**
 * Takes only the profile, in its canonical spelling. That leaves nothing to parse and serialise again, which in the
 * library costs more than checking the signature does.
 */
export function verifyRequest(
  method: string,
  target: string,
  given: NodeJS.Dict<string | string[]>,
): SignedRequest {
  const [, parameters, others = '', nonce = '', keyId = ''] =
    INPUT.exec(String(given['signature-input'])) ?? [];
  const [, encoded] = SIGNATURE.exec(String(given.signature)) ?? [];
  if (!parameters || !encoded) throw unsigned(`has no signature of the profile ${TAG}`);
  const queryAt = target.includes('?') ? target.indexOf('?') : target.length;
  let base = `"@method": ${method}\n"@path": ${target.slice(0, queryAt)}\n"@query": ?${target.slice(queryAt + 1)}\n`;
  const cover = (name: string): string => {
    const value = Object.hasOwn(given, name) ? given[name] : undefined;
    if (typeof value !== 'string') throw unsigned('lacks a header that its signature covers');
    base += `"${name}": ${value}\n`;
    return value;
  };
  const [contentDigest = '', key = '', runId = '', epoch = '', grant = ''] = FIELDS.map(cover);
  const names = others === '' ? [] : others.slice(2, -1).split('" "');
  // A name that stood there many times would have a long value hashed as often.
  if (new Set([...FIELDS, ...names]).size !== FIELDS.length + names.length)
    throw unsigned('covers a header twice');
  const headers = Object.fromEntries(names.map((name) => [name, cover(name)]));
  if (!/^[\w-]{1,128}$/.test(key) || !/^wrun_\w{1,59}$/.test(runId) || !/^(0|[1-9]\d{0,8})$/.test(epoch))
    throw unsigned('names no run, epoch or key');

  const [signature, executor] = [Buffer.from(encoded, 'base64'), fromHex(keyId)];
  if (!crypto.verify(Buffer.from(`${base}"@signature-params": ${parameters}`, 'latin1'), signature, executor))
    throw unsigned('is not the one that was signed');
  return {
    method,
    target,
    headers,
    contentDigest,
    key,
    runId,
    epoch: Number(epoch),
    grant,
    nonce,
    executor,
    signature,
  };
}
