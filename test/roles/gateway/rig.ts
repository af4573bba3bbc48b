// A real circle and real gateways in this process. The test takes the executor's place, so it can sign anything.
import { createHash, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { request as httpRequest, type IncomingMessage } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { afterAll, beforeAll, beforeEach, expect, onTestFinished } from 'vitest';
import type { Seat } from '../../../core/coordination/seat.ts';
import type { Scope } from '../../../core/keys/chain.ts';
import { randomBytes } from '../../../core/keys/cipher.ts';
import { circleDidOf, didOf } from '../../../core/keys/did.ts';
import { Keyholder } from '../../../core/keys/keyholder.ts';
import { type Invocation, signRequest } from '../../../core/keys/request-signature.ts';
import { delegate } from '../../../core/keys/ucan.ts';
import { CARD_PATH, contentDigestOf } from '../../../core/node/gateway-http.ts';
import type { Basis } from '../../../core/protocol/basis.ts';
import { ENDING, openDossier, tenureIn } from '../../../core/protocol/dossier.ts';
import { coreKeyOf } from '../../../core/protocol/head.ts';
import { parseRule } from '../../../core/protocol/route-rule.ts';
import { type KeyPair, keyPairFromSeed } from '../../../core/protocol/signature.ts';
import { Grants } from '../../../roles/executor/gateways/grants.ts';
import { readAuditLog } from '../../../roles/gateway/audit/reader.ts';
import { start } from '../../../roles/gateway/index.ts';
import { testNode } from '../../core/node/test-node.ts';
import { handoff, headerOf, pageAt } from '../../core/protocol/circle.ts';
import { newRunId } from '../../support/hand-run.ts';
import { LocalCircle, quietConfig } from '../../support/local-circle.ts';
import { MockApi } from '../../support/mock-api.ts';
import { scratch } from '../../support/scratch.ts';
import { until } from '../../support/terminal.ts';

export const SECRET = 'sk_live/51Hx+9c=Zq';
export const OWNER = keyPairFromSeed(randomBytes(32));
export const newKey = () => randomUUID();

export interface Call extends Partial<Invocation> {
  path?: string;
  body?: string | Buffer;
  signer?: KeyPair;
  /** Added after signing. */
  unsigned?: Record<string, string>;
}

export class Rig {
  readonly local = new LocalCircle();
  readonly api = new MockApi();
  seat!: Seat;
  run!: Awaited<ReturnType<Rig['newRun']>>;

  /** Its first block is at the witnesses, if there are any. */
  async newRun() {
    const { circle, membership } = this.seat;
    const { keyPair } = circle;
    const writer = keyPairFromSeed(randomBytes(32));
    const signed = headerOf(
      { runId: newRunId(), circle: circle.id, genesisKey: coreKeyOf(writer.publicKey) },
      keyPair,
    );
    const { id } = tenureIn({ signed, last: null });
    const credentials = {
      signed,
      last: null,
      amended: null,
      keyring: new Keyholder(membership.keyholder!).wrap([], id, keyPair),
    };
    const shipment = {
      credentials,
      pages: [{ page: pageAt('a', 0, writer), warrant: null }],
      ending: null,
      timerNote: null,
      base: null,
      wantsVote: true,
    };
    const ending = { length: 1, signature: ENDING.sign({ epoch: id, length: 1 }, keyPair) };
    const { archive } = this.seat;
    const isAlone = () => circle.witnesses.length === 0;
    const keep = (sealed: Basis | null) =>
      archive.update(id.runId, (_, save) => save({ ...openDossier(credentials), sealed }));
    const ship = () =>
      circle.poll('hold', shipment, {
        needed: circle.witnesses.filter((each) => circle.isConnected(each)).length,
      });
    await (isAlone() ? keep(null) : ship());
    const basis = handoff(id, keyPair);
    return {
      id: id.runId,
      ship,
      seal: () => (isAlone() ? keep(basis) : circle.poll('seal', { credentials, basis, base: null })),
      end: (at = circle.witnesses) =>
        Promise.all(at.map((witness) => circle.ask(witness, 'hold', { ...shipment, ending }))),
    };
  }

  async grant(rules = ['* /**'], limits: Partial<Scope> = {}, expiresAtMs = Date.now() + 600_000) {
    const scopes = rules.map((rule) => ({ upstream: 'billing', rule: parseRule(rule)!, ...limits }));
    return delegate(OWNER, { audience: circleDidOf(this.seat.circle.roster), scopes, expiresAtMs });
  }

  /** Has the circle link to what serves at `url`, and returns the way to call it. */
  async engage(url: string, { ca = null as string | null, prefix = '/v1/upstreams/billing' } = {}) {
    const { circle, vendors } = this.seat;
    const chain = await this.grant();
    const grants = new Grants(circle, vendors, 'private');
    expect((await grants.add({ chain, urls: [url], ca }, 'billing', false)).gateways).toEqual([
      { url, problem: null },
    ]);
    onTestFinished(async () => void (await grants.drop(chain.last.id)));

    const open = (method: string, path: string, headers: object) =>
      (ca ? httpsRequest : httpRequest)(url, {
        method,
        path,
        headers: { ...headers },
        agent: false,
        ...(ca && { ca }),
      });
    const send = async ({ method, target, headers, body }: Awaited<ReturnType<typeof sign>>) =>
      read((await once(open(method, target, headers).end(body), 'response'))[0]);
    const sign = async ({
      path = '/v1/charges',
      method = 'POST',
      signer = circle.keyPair,
      unsigned,
      ...call
    }: Call = {}) => {
      const { body = ['GET', 'HEAD'].includes(method) ? '' : '{"cents":1200}', target = prefix + path } =
        call;
      const { nonce } = (await read((await once(open('GET', CARD_PATH, {}).end(), 'response'))[0])).json;
      const contentDigest = contentDigestOf(createHash('sha256').update(body).digest());
      const defaults = {
        headers: {},
        key: newKey(),
        runId: this.run.id,
        epoch: 0,
        grant: chain.last.token,
        nonce,
      };
      const headers = signRequest({ ...defaults, contentDigest, method, ...call, target }, signer);
      return {
        method,
        target,
        body,
        headers: { 'content-length': String(Buffer.byteLength(body)), ...headers, ...unsigned },
      };
    };
    const call = async (given?: Call) => send(await sign(given));
    /** Asks for a run that the caller does not lead, which is refused as fenced once a majority is linked. */
    const linked = async () => {
      const probe = await this.newRun();
      await probe.seal();
      await until(
        async () => (await call({ runId: probe.id, method: 'GET', path: '/v1/probe' })).code !== 'NO_QUORUM',
      );
    };
    return { url, chain, open, sign, send, call, linked };
  }

  /** Lasts as long as the test. */
  async gateway(
    billing: object = {},
    settings: object = {},
    { ca = null as string | null, env = { TOKEN: `Bearer ${SECRET}` } } = {},
  ) {
    const revocations = join(scratch({ revoked: '' }), 'revoked');
    const credential = { header: 'Authorization', env: 'TOKEN' };
    const upstreams = { billing: { url: this.api.url, credential, allow: ['* /v1/**'], ...billing } };
    const gateway = { owners: [didOf(OWNER.publicKey)], revocations, upstreams, ...settings };
    let node = await testNode();
    const { url } = await start(node, quietConfig({ gateway }), env);
    const door = await this.engage(url, { ca });
    await door.linked();
    const log = async () =>
      (
        await readAuditLog(join(node.data.path, 'audit'), {
          isWanted: ({ path }) => path !== '/v1/probe',
          limit: 10_000,
        })
      ).records;
    return {
      ...door,
      revocations,
      node: () => node,
      log,
      reasons: async () => (await log()).map(({ decision, reason }) => `${decision} ${reason}`),
      /** At the same address. */
      async restart({ isEmpty = false } = {}) {
        await node.close();
        node = await testNode(isEmpty ? undefined : node.data.path);
        await start(node, quietConfig({ gateway: { ...gateway, port: Number(new URL(url).port) } }), env);
        await door.linked();
      },
    };
  }
}

export async function read(response: IncomingMessage) {
  const bytes = await buffer(response);
  const json =
    /json/.test(response.headers['content-type'] ?? '') && bytes.length > 0
      ? JSON.parse(String(bytes))
      : undefined;
  const code = response.headers['freehold-error'] as string | undefined;
  return { status: response.statusCode, headers: response.headers, bytes, text: String(bytes), json, code };
}

/** One circle for the file, and a new run for each test. */
export function sharedRig(...witnesses: string[]) {
  const rig = new Rig();
  beforeAll(async () => {
    rig.seat = await (await rig.local.found()).seat('founder');
    await Promise.all([rig.local.addWitnesses(rig.seat.circle, ...witnesses), rig.api.listen()]);
  });
  beforeEach(async () => {
    rig.api.reset();
    rig.run = await rig.newRun();
  });
  afterAll(() => Promise.all([rig.local.close(), rig.api.close()]));
  return rig;
}
