// Claims as the circle grows from one node to three witnesses. The tests build on each other.
import { expect, it, vi } from 'vitest';
import { CLAIM_EFFECT } from '../../../core/coordination/vendors/gateway-calls.ts';
import { Customers } from '../../../core/coordination/vendors/customers.ts';
import { EffectClaims } from '../../../core/coordination/effect-claims.ts';
import { takeSeat } from '../../../core/coordination/seat.ts';
import { randomBytes } from '../../../core/keys/cipher.ts';
import { createServer, listen } from '../../../core/node/http.ts';
import { UNCLAIMED } from '../../../core/protocol/effect-vote.ts';
import { keyPairFromSeed } from '../../../core/protocol/signature.ts';
import { testNode } from '../../core/node/test-node.ts';
import { coded } from '../../core/protocol/coded.ts';
import { quietConfig } from '../../support/local-circle.ts';
import { until } from '../../support/terminal.ts';
import { sharedRig } from './rig.ts';

const rig = sharedRig();
const { api, local } = rig;

it('grants no claim before it is on disk', async () => {
  const gateway = await rig.gateway();
  const { store } = rig.seat;
  let finishSync = () => {};
  const sync = vi.spyOn(store, 'sync').mockReturnValue(new Promise((resolve) => (finishSync = resolve)));
  const answered = gateway.call();
  await until(() => sync.mock.calls.length > 0 || api.seen.length > 0);
  sync.mockRestore();
  // A later request has been all the way, and the first has not.
  await gateway.call({ method: 'GET' });
  expect(api.seen.map(({ method }) => method)).toEqual(['GET']);
  finishSync();
  await answered;
});

it('passes claims from the founder to the first witness, and from that to the later ones', async () => {
  const gateway = await rig.gateway();
  const { circle } = rig.seat;
  const settled = (key: string) =>
    until(() => gateway.call({ key }).then((answer) => answer.status !== 503 && answer));
  expect((await gateway.call({ key: 'alone' })).status).toBe(201);
  await local.addWitnesses(circle, 'w1');
  await rig.run.ship();
  expect((await settled('witnessed')).status).toBe(201);
  await local.addWitnesses(circle, 'w2', 'w3');
  await local.stop('w1');
  await gateway.restart({ isEmpty: true });
  expect(
    [await settled('alone'), await settled('witnessed'), await settled('new')].map(({ code }) => code),
  ).toEqual(['OUTCOME_UNKNOWN', 'OUTCOME_UNKNOWN', undefined]);
  expect(api.seen).toHaveLength(3);
  await local.witness('w1');
  await until(() => circle.witnesses.every((witness) => circle.isConnected(witness)));
});

it("lets no gateway claim an effect of another owner's upstream", async () => {
  const node = await testNode();
  const customers = new Customers({
    ...node,
    keyPair: keyPairFromSeed(randomBytes(32)),
    role: 'gateway',
    admit: () => undefined,
  });
  const server = createServer(node);
  await customers.listenOn(server);
  node.onClose(() => customers.close().then(() => server.close()));
  await rig.engage(await listen(server, node, '127.0.0.1', 0));
  const customer = customers.all[0]!;
  const witness = await until(() => customer.linkedIn('witness')[0]);
  const caller = { runId: rig.run.id, epoch: 0, executor: rig.seat.circle.keyPair.publicKey };
  const claim = (upstream: string) =>
    customer.ask(witness, CLAIM_EFFECT, {
      caller,
      effect: { ...caller, upstream, key: 'k' },
      attempt: randomBytes(16),
      released: [],
    });
  expect(await claim('billing')).toEqual({ verdict: 'affirmed', isGranted: true });
  await expect(claim('payroll')).rejects.toEqual(coded('NOT_A_MEMBER'));
});

it('forgets the claims of a run only once its end is on enough witnesses to outlast any closure', async () => {
  const gateway = await rig.gateway();
  const { circle } = rig.seat;
  const [open, ending] = [await rig.newRun(), rig.run];
  for (const { id: runId } of [open, ending]) await gateway.call({ runId, key: 'k' });
  const idOf = (name: string) => circle.witnesses.find((witness) => circle.member(witness)!.name === name)!;
  for (const name of ['w2', 'w3']) await local.stop(name);
  await ending.end([idOf('w1')]);
  await local.stop('w1');

  // The first witness's store, with no witness running on it, so that the others cannot copy the end from it.
  const seat = await takeSeat(await local.node('w1'), 'witness', quietConfig());
  const claims = await EffectClaims.open(seat.circle, seat.archive);
  const isHeld = async ({ id: runId }: { id: string }) => {
    let found = UNCLAIMED;
    await claims.change({ runId, upstream: 'billing', key: 'k' }, (held) => (found = held));
    return found.holders.length > 0;
  };
  await Promise.all([local.witness('w2'), local.witness('w3')]);
  await until(() =>
    [circle, seat.circle].every((each) => each.witnesses.every((witness) => each.isConnected(witness))),
  );
  await claims.sweep();
  expect([await isHeld(open), await isHeld(ending)]).toEqual([true, true]);
  await ending.end([idOf('w2'), idOf('w3')]);
  await claims.sweep();
  expect([await isHeld(open), await isHeld(ending)]).toEqual([true, false]);
});
