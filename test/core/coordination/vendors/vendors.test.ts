import { once } from 'node:events';
import { afterAll, beforeAll, expect, it, onTestFinished } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import type { Seat } from '../../../../core/coordination/seat.ts';
import { Exchange, INTRODUCE, VENDOR_LINK_PATH } from '../../../../core/coordination/vendors/calls.ts';
import { type CustomerParts, Customers } from '../../../../core/coordination/vendors/customers.ts';
import { dialVendor } from '../../../../core/coordination/vendors/dial.ts';
import type { Offer } from '../../../../core/coordination/vendors/engagements.ts';
import { randomBytes } from '../../../../core/keys/cipher.ts';
import { systemClock } from '../../../../core/node/clock.ts';
import { FreeholdError } from '../../../../core/node/errors.ts';
import { createServer, listen } from '../../../../core/node/http.ts';
import { WebLinks } from '../../../../core/node/swarm/web-links.ts';
import { NO_BYTES, toHex } from '../../../../core/protocol/bytes.ts';
import { struct, text } from '../../../../core/protocol/codec.ts';
import { ENGAGEMENT } from '../../../../core/protocol/engagement.ts';
import { keyPairFromSeed } from '../../../../core/protocol/signature.ts';
import { LocalCircle } from '../../../support/local-circle.ts';
import { until } from '../../../support/terminal.ts';
import { testNode } from '../../node/test-node.ts';
import { coded } from '../../protocol/coded.ts';

const NAMES = { role: 'wake', method: 'names', request: struct({}), answer: text(64) } as const;
const local = new LocalCircle();
let founder: Seat;

beforeAll(async () => {
  founder = await (await local.found()).seat('founder');
  await local.addWitnesses(founder.circle, 'w1');
  founder.vendors.serve(NAMES, (_, { engagements }) => engagements.map(({ name }) => name).join());
});
afterAll(() => local.close());

async function vendor({ port = 0, ...parts }: Partial<CustomerParts> & { port?: number } = {}) {
  const node = await testNode();
  const keyPair = keyPairFromSeed(randomBytes(32));
  const customers = new Customers({ ...node, keyPair, role: 'wake', admit: () => undefined, ...parts });
  const server = createServer(node);
  await customers.listenOn(server);
  node.onClose(() => server.close());
  node.onClose(() => customers.close());
  const url = await listen(server, node, '127.0.0.1', port);
  const customer = (members = 2) => until(() => customers.all.find(({ linked }) => linked.size >= members));
  return { node, url, customers, customer };
}

async function engage(url: string, fields: Partial<Offer> = {}) {
  const { engagements } = founder.vendors;
  const plain = { role: 'wake', name: 'acme', ca: null, vendor: null, terms: NO_BYTES } as const;
  const engagement = await engagements.engage({
    ...plain,
    urls: [url],
    expiresAtMs: Date.now() + 600_000,
    ...fields,
  });
  onTestFinished(() => founder.vendors.engagements.end(engagement));
  return engagement;
}

it('has every member dial a vendor, which may call them until the engagement is ended', async () => {
  const { url, customers, customer } = await vendor();
  const engagement = await engage(url);
  const served = await customer();
  expect(served.voters).toEqual(founder.circle.witnesses);
  expect(await served.ask(founder.circle.self, NAMES, {})).toBe('acme');

  await founder.vendors.engagements.end(engagement);
  await expect(served.ask(founder.circle.self, NAMES, {})).rejects.toThrow();
  await until(() => customers.all.length === 0);
});

it('answers a vendor neither the calls of members nor those of another role', async () => {
  const { url, customer } = await vendor({ role: 'gateway' });
  await engage(url, { role: 'gateway' });
  const served = await customer();
  await expect(served.ask(founder.circle.self, NAMES, {})).rejects.toEqual(coded('NOT_A_MEMBER'));
  await expect(served.poll({ ...NAMES, method: 'feed' }, {})).rejects.toEqual(coded('NO_QUORUM'));
});

it('tells an empty replacement whom it serves, with no executor running', async () => {
  const first = await vendor();
  const engagement = await founder.vendors.engagements.engage({ ...(await engage(first.url)), name: 'kept' });
  await first.node.close();
  await local.stop('founder');
  await local.stop('w1');
  await local.witness('w1');
  const second = await vendor({ port: Number(new URL(first.url).port) });
  expect((await second.customer(1)).engagements.map(({ name }) => name)).toContain('kept');

  founder = await local.seat('founder');
  await until(() => founder.circle.hasQuorum);
  await founder.vendors.engagements.end(engagement);
});

it.each([
  ['its policy turns the circle down', {}, 'Not today'],
  ['another key answers', { vendor: new Uint8Array(32) }, 'another key'],
])('says why a vendor is not linked when %s', async (_, fields, reason) => {
  const admit = () => Promise.reject(new FreeholdError('UNAUTHORIZED', 'Not today.'));
  const { url, customers } = await vendor({ admit });
  const [contact] = await founder.vendors.reach(await engage(url, fields));
  expect(contact).toMatchObject({ peer: null, problem: expect.stringContaining(reason) });
  expect(customers.all).toEqual([]);
});

it('gives up on a vendor that dies during the handshake, and so can dial it again', async () => {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  server.on('connection', (socket) => socket.once('message', () => socket.terminate()));
  onTestFinished(() => server.close());
  await once(server, 'listening');
  const [contact] = await founder.vendors.reach(
    await engage(`http://127.0.0.1:${(server.address() as any).port}`),
  );
  expect(contact!.problem).toContain('handshake failed');
});

it('hears neither a stranger who shows a true roster, nor a member who shows a forged engagement', async () => {
  const { url, node, customers } = await vendor();
  const { id, rosters, keyPair } = founder.circle;
  const stranger = keyPairFromSeed(randomBytes(32));
  const engagement = await engage(url, { urls: [] });
  async function introduce(as: typeof keyPair, signer: typeof keyPair) {
    const links = new WebLinks({ ...node, keyPair: as });
    onTestFinished(() => links.close());
    const peer = await links.join(await dialVendor(url, null, 'private'), () => undefined);
    const engagements = [{ engagement, signature: ENGAGEMENT.sign(engagement, signer) }];
    const exchange = new Exchange(links, systemClock, {
      count: () => rosters.length,
      catchUp: async () => {},
    });
    return exchange.ask(peer, INTRODUCE, { circle: id, rosters, engagements });
  }
  await expect(introduce(stranger, keyPair)).rejects.toEqual(coded('NOT_A_MEMBER'));
  await expect(introduce(keyPair, stranger)).rejects.toEqual(coded('SIGNATURE_INVALID'));
  expect(customers.all).toEqual([]);
  expect(await introduce(keyPair, keyPair)).toEqual([]);
  expect(customers.get(toHex(id))).toBeDefined();
});

it.each([
  ['garbage', () => Buffer.from([3, 0, 0, 1, 2, 3])],
  ['the start of a message without end', () => Buffer.alloc(60_000, 0xff)],
])('hangs up on %s', async (_, bytes) => {
  const { url } = await vendor();
  const socket = new WebSocket(url + VENDOR_LINK_PATH).on('error', () => undefined);
  await once(socket, 'open');
  for (let count = 0; count < 100; count++) socket.send(bytes());
  expect((await once(socket, 'close'))[0]).toBe(1006);
});
