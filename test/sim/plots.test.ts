// Orders of events that a storm seldom hits on.
import { expect, it } from 'vitest';
import { askAnyWitness } from '../../core/coordination/finality.ts';
import { isSameTenure } from '../../core/coordination/holder.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { bool } from '../../core/protocol/codec.ts';
import { MOTION } from '../../core/protocol/motion.ts';
import { endorse } from '../core/protocol/circle.ts';
import { makeCheckpoint } from './checkpoints.ts';
import { fork } from './equivocation.ts';
import type { Machine } from './machine.ts';
import { call, type Plan, planRun, type Run } from './run.ts';
import { simulate } from './simulate.ts';
import type { World } from './world.ts';

const UNTIL_HEALED_MS = 1e9;

function finishes(name: string, plot: (world: World) => Promise<unknown>) {
  it(`finishes ${name}`, async () => {
    expect((await simulate(1, { plot })).failure).toBeUndefined();
  });
}

async function reach(world: World, isSo: () => unknown) {
  if (!(await world.until(isSo, 20_000))) world.fail(`The plot never reached ${isSo}`);
}

async function found(world: World, executors: number, witnesses: number) {
  const machines = world.found(executors, witnesses);
  await world.until(() => false, 50);
  return machines as [Machine, Machine, Machine, Machine, Machine, ...Machine[]];
}

const create = (machine: Machine, run: Run) => void machine.process!.executor!.create(run);

async function start(world: World, at: Machine, plan: Plan = { steps: 4 }) {
  const run = planRun(world, plan);
  create(at, run);
  await reach(world, () => run.isCreated);
  call(world, run);
  return run;
}

/** One run id at two executors, each heard by one of two witnesses. */
async function splitCreation(world: World) {
  const [one, other, left, right] = await found(world, 2, 2);
  world.network.partition([one], [right], false);
  world.network.partition([other], [left], false);
  const run = planRun(world);
  create(one, run);
  create(other, run);
  await reach(world, () => left.dossierOf(run.id) && right.dossierOf(run.id));
  return { run, one, other, left, right };
}

for (const ack of [{ type: 'survivable' }, { type: 'finalized' }] as const) {
  finishes(`a ${ack.type} run whose leader and a minority of witnesses are gone for good`, async (world) => {
    const [leader, , first, second] = await found(world, 2, 5);
    await start(world, leader, { ack, steps: 3, token: 0 });
    await world.until(() => false, 300);
    for (const machine of [leader, first, second]) machine.destroy();
  });
}

finishes('a run whose two headers have one witness each', async (world) => {
  call(world, (await splitCreation(world)).run);
});

finishes('a run with two headers, both of whose creators are gone', async (world) => {
  const { run, one, other } = await splitCreation(world);
  one.destroy();
  other.destroy();
  world.invite('executor');
  run.isCreated = true;
  call(world, run);
});

finishes('a run on which a new witness found the others evenly split', async (world) => {
  const { run, one, other } = await splitCreation(world);
  one.crash(UNTIL_HEALED_MS);
  other.crash(UNTIL_HEALED_MS);
  const newcomer = world.invite('witness');
  await reach(world, () => world.hasSettled && newcomer.dossierOf(run.id)?.abstains);
  call(world, run);
});

finishes('a run on which a second newcomer met the split only through the first', async (world) => {
  const { run, one, other, left, right } = await splitCreation(world);
  one.crash(UNTIL_HEALED_MS);
  other.crash(UNTIL_HEALED_MS);
  const first = world.invite('witness');
  await reach(world, () => world.hasSettled && first.dossierOf(run.id)?.abstains);
  const second = world.invite('witness');
  const dissenter = isSameTenure(first.dossierOf(run.id)!, left.dossierOf(run.id)!) ? right : left;
  world.network.partition([second], [dissenter], false);
  await reach(world, () => world.hasSettled && second.dossierOf(run.id)?.abstains);
  call(world, run);
});

finishes('a run that keeps an abstaining newcomer from letting a witness go', async (world) => {
  const { run, one, other, left, right } = await splitCreation(world);
  one.crash(UNTIL_HEALED_MS);
  other.crash(UNTIL_HEALED_MS);
  const newcomer = world.invite('witness', left);
  await reach(world, () => newcomer.dossierOf(run.id)?.abstains && newcomer.process!.circle!.roster.leaver);
  await world.until(() => false, 3000);
  let signature: unknown;
  void right.process!.circle!.ask(newcomer.id, 'caughtUp', {}).then((answer) => (signature = answer));
  await reach(world, () => signature !== undefined);
  if (signature) world.fail('The newcomer let the witness go');
  call(world, run);
});

for (const at of [0, 1, 2]) {
  finishes(`a run that three of four witnesses certified, one of which leaves (${at})`, async (world) => {
    const [one, other, leaver, ...staying] = await found(world, 2, 4);
    const dissenter = staying[at]!;
    const backers = [leaver, ...staying.filter((witness) => witness !== dissenter)];
    const reconnect = world.network.partition([one, ...backers], [other, dissenter], false);
    const run = planRun(world, { ack: { type: 'finalized' }, faultyWitnesses: 1 });
    create(one, run);
    create(other, run);
    await reach(world, () => run.isCreated && dissenter.dossierOf(run.id));
    world.remove(leaver);
    await reach(world, () => leaver.isDestroyed);
    one.destroy();
    reconnect();
    call(world, run);
  });
}

finishes('a run whose closure only the ledger remembers', async (world) => {
  const [leader, standby, witness] = await found(world, 2, 1);
  const run = await start(world, leader);
  const restore = standby.drive.backUp();
  leader.crash(UNTIL_HEALED_MS);
  await reach(world, () => world.seen.has('closure by timeout'));
  standby.crash(UNTIL_HEALED_MS);
  restore();
  const newcomer = world.invite('witness', witness);
  await reach(world, () => witness.isDestroyed);
  if (newcomer.dossierOf(run.id)!.last) world.fail('The newcomer was told of the closure');
});

finishes('a run that forks at a checkpoint, below which one side has pruned', async (world) => {
  const [leader, whole, pruned] = await found(world, 1, 2);
  whole.prunesAfterMs = [Infinity];
  pruned.prunesAfterMs = [0];
  const run = await start(world, leader);
  const executor = leader.process!.executor!;
  const writer = executor.writers.get(run.id)!;
  await reach(world, () => writer.journal.stored.length > 1);
  let isRetired = false;
  void writer.retire(new Error('Retired')).then(() => (isRetired = true));
  await reach(world, () => isRetired);
  const { keyPair, stored } = writer.journal;
  void makeCheckpoint(executor, writer.credentials, keyPair, stored, stored);
  await reach(world, () => pruned.dossierOf(run.id)?.isPruned && whole.dossierOf(run.id)?.checkpoint);
  const reconnect = world.network.partition([whole], [pruned], false);
  fork(executor, writer, { keep: stored.length, add: 4, to: [whole.id] });
  fork(executor, writer, { keep: stored.length, add: 2, to: [pruned.id] });
  await world.until(() => false, 100);
  leader.crash(UNTIL_HEALED_MS);
  reconnect();
  await reach(world, () => whole.dossierOf(run.id)?.sealed);
});

finishes('a run at a standby that prunes it while it is finding out which header won', async (world) => {
  const [leader, standby, ...witnesses] = await found(world, 2, 3);
  standby.prunesAfterMs = [0];
  const run = await start(world, leader, { steps: 8, hasCheckpoints: true });
  const [ours, theirs] = [standby.process!.executor!, leader.process!.executor!];
  let isPruned = false;
  ours.archive.on('change', (now) => (isPruned = now.isPruned));
  await reach(world, () => isPruned);
  world.network.partition([standby], [leader, ...witnesses], true);
  void theirs.standby.succeedItself(leader.dossierOf(run.id)!);
  await reach(world, () => leader.dossierOf(run.id)!.last);
  let isRebound = false;
  void ours.standby.holder.rebind(leader.dossierOf(run.id)!).then(() => (isRebound = true));
  await reach(world, () => isRebound);
  expect(isPruned).toBe(true);
  leader.destroy();
});

it("keeps a witness's vote against a checkpoint that its founder made alone and then forked below", async () => {
  async function plot(world: World) {
    const [founder] = await found(world, 1, 0);
    founder.prunesAfterMs = [0];
    const run = await start(world, founder, { steps: 8, hasCheckpoints: true });
    await reach(world, () => founder.dossierOf(run.id)!.checkpoint);
    const executor = founder.process!.executor!;
    const writer = executor.writers.get(run.id)!;
    // The honest history is kept from the witness until it has voted for the other.
    const ask = executor.circle.ask.bind(executor.circle);
    executor.circle.ask = (to, method, request: any, options) =>
      method === 'hold' && options && !witness.dossierOf(run.id)
        ? Promise.reject(new FreeholdError('PEER_UNREACHABLE', 'Held back.'))
        : ask(to, method, request, options);
    const witness = world.invite('witness');
    await reach(world, () => executor.circle.witnesses.length > 0 && !executor.circle.roster.newcomer);
    fork(executor, writer, { keep: 0, add: 2, to: [witness.id] });
    await world.until(() => false, 3000);
    expect(witness.dossierOf(run.id)).toMatchObject({ checkpoint: null, tracks: [{ head: { length: 2 } }] });
  }
  const { failure, seen } = await simulate(1, { plot });
  expect([failure, seen.has('run disowned by its founder')]).toEqual([undefined, true]);
});

finishes('a run with two headers that needs every witness, while one of them leaves', async (world) => {
  const [one, other, leaver, left, right] = await found(world, 2, 3);
  world.network.partition([one], [right], false);
  world.network.partition([other], [leaver, left], false);
  const run = planRun(world, { ack: { type: 'finalized' }, faultyWitnesses: 1 });
  create(one, run);
  create(other, run);
  await reach(world, () => [leaver, left, right].every((witness) => witness.dossierOf(run.id)));
  world.remove(leaver);
  await reach(world, () => leaver.process!.circle!.roster.leaver);
  call(world, run);
});

finishes('removing a witness that is shown a journal as it goes', async (world) => {
  const [leader, leaver] = await found(world, 1, 2);
  await start(world, leader);
  const { network } = world;
  const shipments = network.overheard.filter(({ to, method }) => to === leaver.id && method === 'hold');
  if (shipments.length === 0) world.fail('No shipment was overheard');
  const { circle } = leaver.process!;
  // It would otherwise be stopped at once.
  leaver.destroy = () => undefined;
  world.remove(leaver);
  await reach(world, () => circle!.isFormer);
  for (const shipment of shipments) network.inject(shipment);
  await world.until(() => false, 100);
  leaver.crash(UNTIL_HEALED_MS);
  leaver.isDestroyed = true;
});

finishes('a run with its certified branch, after a new witness has met a longer one', async (world) => {
  const [leader, standby, first, second, third] = await found(world, 2, 3);
  const run = await start(world, leader);
  const executor = leader.process!.executor!;
  fork(executor, executor.writers.get(run.id)!, { keep: 1, add: 9, to: [third.id] });
  await world.until(() => false, 0);
  world.network.partition([third], [leader, standby, first, second], false);
  await reach(world, () => third.dossierOf(run.id)?.tracks[0]?.head.length === 10);
  await reach(world, () => world.seen.has('effect at survivable'));
  leader.destroy();
  standby.crash(UNTIL_HEALED_MS);
  world.network.heal();
  const newcomer = world.invite('witness');
  await reach(world, () => world.hasSettled && newcomer.dossierOf(run.id)?.abstains);
  // While one of the two that certified it is away, either branch may be the certified one.
  first.crash(UNTIL_HEALED_MS);
  standby.start();
  await world.until(() => false, 3000);
  if (world.seen.has('closure by fork')) world.fail('The epoch was closed on a guess');
});

for (const fate of ['returns', 'is gone']) {
  finishes(
    `a run sealed by a timeout that the grown circle finds too small, whose leader ${fate}`,
    async (world) => {
      const [leader, standby, ...witnesses] = await found(world, 2, 3);
      const run = await start(world, leader);
      leader.crash(UNTIL_HEALED_MS);
      leader.isDestroyed = fate === 'is gone';
      await reach(world, () => witnesses.some((witness) => witness.dossierOf(run.id)?.sealed));
      standby.crash(UNTIL_HEALED_MS);
      world.invite('witness');
      await reach(world, () => world.hasSettled);
    },
  );
}

finishes(
  'a run whose first creator showed the witnesses a head, and died before sending its block',
  async (world) => {
    const [creator, ...others] = await found(world, 2, 1);
    const reconnect = world.network.partition([creator], others, false);
    const run = planRun(world);
    create(creator, run);
    await reach(world, () => creator.drive.durable('own/cores').size > 0);
    creator.crash(0);
    reconnect();
    await reach(world, () => world.seen.has('holder behind'));
    creator.destroy();
    await world.until(() => false, 1000);
    call(world, run);
  },
);

finishes('two runs whose hooks each left a lost attempt on one of two witnesses', async (world) => {
  const [executor, left, right] = await found(world, 1, 2);
  for (const witness of [left, right]) {
    const run = planRun(world, { token: 0 });
    const claim = { runId: run.id, hookId: 'hook', epoch: 0, attempt: world.chance.bytes(16), atMs: 0 };
    void executor.process!.circle!.ask(witness.id, 'claim', { tokenHash: new Uint8Array(32), claim });
    call(world, run);
  }
});

finishes('a motion that lands twice, as when the first witness was slow to answer', async (world) => {
  const [executor, first, second, third] = await found(world, 1, 3);
  const { circle } = executor.process!;
  const { version } = circle.roster;
  const move = async (at: Machine, removed: Machine) => {
    const motion = {
      circle: circle.id,
      version,
      removes: removed.keyPair.publicKey,
      rotation: null,
      admits: null,
    };
    const signed = { motion, signatures: endorse(MOTION, motion, [circle.keyPair]) };
    let outcome: string | undefined;
    circle.ask(toHex(at.keyPair.publicKey), 'move', signed, { deadlineMs: 12_000 }).then(
      () => (outcome = 'carried'),
      ({ code }) => (outcome = code),
    );
    await reach(world, () => outcome);
    return outcome;
  };
  third.destroy();
  const outcomes = [await move(first, third), await move(second, third), await move(second, first)];
  // The motion itself changes the indexers, and nothing more becomes final until that is done.
  world.network.partition([first], [second], false);
  outcomes.push(await move(second, third));
  expect(outcomes).toEqual(['carried', 'carried', 'CONFLICT', 'carried']);
});

finishes('telling witnesses that cannot finalize from witnesses that are not there', async (world) => {
  const [executor, ...witnesses] = await found(world, 1, 3);
  const { circle } = executor.process!;
  const refusal = async () => {
    let said: string | undefined;
    askAnyWitness(circle, 'propose', { type: 'barrier', signatures: [] }).catch(
      ({ message }) => (said = message),
    );
    await reach(world, () => said);
    return said;
  };
  expect(await refusal()).toMatch(/none could make this final/);
  for (const witness of witnesses.slice(1)) witness.crash(UNTIL_HEALED_MS);
  await reach(world, () => !circle.hasQuorum);
  expect(await refusal()).toMatch(/needs 2 .* has 1\./);
});

it('has a grant of a token on disk before the claimant hears of it', async () => {
  async function plot(world: World) {
    const [executor, witness] = await found(world, 1, 1);
    const claim = { runId: 'run', hookId: 'hook', epoch: 0, attempt: world.chance.bytes(16), atMs: 0 };
    let granted: unknown[] = [];
    void executor
      .process!.circle!.ask(witness.id, 'claim', { tokenHash: new Uint8Array(32), claim })
      .then((claims) => (granted = claims));
    await reach(world, () => granted.length > 0);
    expect(witness.drive.durable('claims').size).toBe(1);
  }
  expect((await simulate(1, { plot })).failure).toBeUndefined();
});

it('has on disk all that a witness knew before it shows a run to another witness', async () => {
  async function plot(world: World) {
    const [, elder, asker] = await found(world, 1, 2);
    elder.process!.circle!.disk.table('news', bool).put('row', true);
    let isAnswered = false;
    void asker.process!.circle!.ask(elder.id, 'look', 'run').then(() => (isAnswered = true));
    await reach(world, () => isAnswered);
    expect(elder.drive.durable('news').size).toBe(1);
  }
  expect((await simulate(1, { plot })).failure).toBeUndefined();
});

finishes('admitting a witness whose first exchange of rosters was lost', async (world) => {
  const [founder] = await found(world, 1, 0);
  const newcomer = world.invite('witness');
  world.network.partition([founder, newcomer], [founder, newcomer], true);
  await world.until(() => false, 100);
});

finishes('a run without the witness that finds it was restored from a backup', async (world) => {
  const [leader, , witness] = await found(world, 2, 3);
  const restore = witness.drive.backUp();
  await start(world, leader);
  await world.until(() => false, 600);
  witness.crash(0);
  restore();
  await reach(world, () => world.seen.has('witness found rolled back'));
});
