// Signs and verifies the links of a chain. The library's own Ed25519 is a hundred times slower than sodium's.
import { randomUUID } from 'node:crypto';
import { buildPayload, capability, encode, getPluginInjectedApi, Plugins } from '@ucans/ucans';
import crypto from 'hypercore-crypto';
import type { KeyPair } from '../protocol/signature.ts';
import { capabilityOf, type Chain, grantInvalid, readChain, type Scope } from './chain.ts';
import { didOf, ED25519_PREFIX, keyOfDid } from './did.ts';

const ALGORITHM = 'EdDSA';

function verifySignature(did: string, data: Uint8Array, signature: Uint8Array): Promise<boolean> {
  const key = keyOfDid(did);
  return Promise.resolve(key !== undefined && crypto.verify(data, signature, key));
}

const ucans = getPluginInjectedApi(
  new Plugins([{ prefix: ED25519_PREFIX, jwtAlg: ALGORITHM, verifySignature }], {}),
);

/**
 * One signature check for each link. The library's walk over a chain would try every pair of capabilities at every
 * depth, and refuses a parent whose `nbf` has passed.
 */
export async function verifySignatures({ links }: Chain): Promise<void> {
  for (const { token } of links) {
    await ucans.validate(token, { checkIsExpired: false, checkIsTooEarly: false }).catch(() => {
      throw grantInvalid('a signature is wrong');
    });
  }
}

export interface Delegation {
  audience: string;
  scopes: Scope[];
  expiresAtMs: number;
  /** The chain that gave the issuer what it passes on. The owner needs none. */
  proof?: Chain | undefined;
}

export async function delegate(
  issuer: KeyPair,
  { audience, scopes, expiresAtMs, proof }: Delegation,
): Promise<Chain> {
  const payload = buildPayload({
    issuer: didOf(issuer.publicKey),
    audience,
    capabilities: scopes.map((scope) => capability.parse(capabilityOf(scope))),
    expiration: Math.floor(expiresAtMs / 1000),
    proofs: proof ? [proof.last.token] : [],
  });
  // Without a nonce, the same grant made again within a second would be born revoked.
  const signed = await ucans.sign({ ...payload, nnc: randomUUID().slice(0, 8) }, ALGORITHM, (data) =>
    Promise.resolve(crypto.sign(data, issuer.secretKey)),
  );
  return readChain(encode(signed));
}
