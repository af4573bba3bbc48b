import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, it, vi } from 'vitest';
import { WalSync } from '../../../core/journal/wal-sync.ts';
import { systemClock } from '../../../core/node/clock.ts';
import { toHex, toUtf8 } from '../../../core/protocol/bytes.ts';
import { coreKeyOf } from '../../../core/protocol/head.ts';
import { MAX_BLOCK_BYTES, MAX_PENDING_BLOCKS, openLedger } from '../../../roles/witness/autobase.ts';
import { indexersBlock } from '../../../roles/witness/ledger/indexers.ts';
import { PURPOSE } from '../../../roles/witness/ledger/replication.ts';
import { dropsOf, meshed } from '../../core/node/swarm/members.ts';
import { testNode } from '../../core/node/test-node.ts';
import { becomesFinal, circleOf } from './ledger-circle.ts';
import { chainOf, finalBlocks, keysOf, openMember } from './ledgers.ts';

afterEach(() => void vi.restoreAllMocks());

/** The timers that are set and have neither fired nor been cancelled. */
function watchTimers() {
  const set = new Set<object>();
  const { after } = systemClock;
  vi.spyOn(systemClock, 'after').mockImplementation((delayMs, task) => {
    const cancel = after(delayMs, () => (set.delete(cancel), task()));
    set.add(cancel);
    return () => (set.delete(cancel), cancel());
  });
  return set;
}

it('makes blocks final with one witness, under the key that the roster names', async () => {
  const [only] = (await circleOf(1)).witnesses;
  expect(toHex(only!.base.local.key)).toBe(toHex(coreKeyOf(only!.writer.publicKey)));
  await only!.ledger.append(toUtf8('first'));
  await becomesFinal('first', only!);
  const before = await finalBlocks(only!.ledger);
  await only!.node.close();
  expect(await finalBlocks((await only!.reopen()).ledger)).toEqual(before);
});

it('grows to three, goes on with two, halts with one, and resumes, all with one log', async () => {
  const timers = watchTimers();
  const [a, b, c] = (await circleOf(3)).witnesses;
  await Promise.all([a!, b!, c!].map(({ ledger }, index) => ledger.append(toUtf8(`from ${index}`))));
  for (const index of [0, 1, 2]) await becomesFinal(`from ${index}`, a!, b!, c!);
  // With no timer left, an idle circle has nothing that could make it append.
  await expect.poll(() => timers.size).toBe(0);

  const seenByA = await finalBlocks(a!.ledger);
  await a!.node.close();
  await b!.ledger.append(toUtf8('with two'));
  await becomesFinal('with two', b!, c!);

  await b!.node.close();
  await expect.poll(() => c!.tunnels.connected()).toEqual([]);
  const { finalLength } = c!.ledger;
  await c!.ledger.append(toUtf8('alone'));
  await expect.poll(() => timers.size).toBe(0);
  expect(c!.ledger.finalLength).toBe(finalLength);

  const newA = await a!.reopen();
  expect((await finalBlocks(newA.ledger)).slice(0, seenByA.length)).toEqual(seenByA);
  expect(newA.ledger.isIndexer).toBe(true);
  await becomesFinal('alone', newA, c!);
  const newB = await b!.reopen();
  await becomesFinal('alone', newB);
  const log = await finalBlocks(c!.ledger);
  expect(log.slice(0, seenByA.length)).toEqual(seenByA);
  for (const { ledger } of [newA, newB]) expect(await finalBlocks(ledger)).toEqual(log);
});

it('takes only so many blocks without a quorum', async () => {
  const [a, b] = (await circleOf(2)).witnesses;
  await b!.node.close();
  const appends = Array.from({ length: MAX_PENDING_BLOCKS }, (_, n) =>
    a!.ledger.append(toUtf8(`block ${n}`)),
  );
  await Promise.allSettled(appends);
  await expect(a!.ledger.append(toUtf8('one more'))).rejects.toMatchObject({ code: 'NO_QUORUM' });
  await expect(a!.ledger.read(a!.ledger.finalLength)).rejects.toMatchObject({ code: 'BLOCK_UNAVAILABLE' });
});

it('keeps malformed blocks and uncertified rosters in the log, and acts on neither', async () => {
  const { plan, witnesses } = await circleOf(1);
  const { ledger, base, node } = witnesses[0]!;
  const unsigned = chainOf(plan, 2);
  unsigned[2]!.signatures = [];
  const foreign = chainOf({ ...plan, seeds: plan.seeds.with(0, plan.seeds[5]!) }, 2);
  const blocks = [Uint8Array.of(1, 1, 99), Uint8Array.of(9), ...[[], unsigned, foreign].map(indexersBlock)];
  for (const block of blocks) await ledger.append(block);
  await expect.poll(async () => (await finalBlocks(ledger)).slice(1)).toEqual(blocks.map(toHex));
  expect([base.system!.indexers.length, base.system!.pendingIndexers, node.health.problem]).toEqual([
    1,
    [],
    undefined,
  ]);
  for (const size of [0, MAX_BLOCK_BYTES + 1])
    await expect(ledger.append(new Uint8Array(size))).rejects.toMatchObject({ code: 'LIMIT_EXCEEDED' });
});

it('neither sends nor reports a block before it is on disk', async () => {
  const [a, b] = (await circleOf(2)).witnesses;
  await a!.ledger.append(toUtf8('settled'));
  await becomesFinal('settled', a!, b!);
  const { length } = b!.base.view;
  let release = (): void => undefined;
  const released = new Promise<void>((resolve) => (release = resolve));
  const syncs = vi.spyOn(WalSync.prototype, 'sync').mockImplementation(() => released);
  await a!.ledger.append(toUtf8('held'));
  await expect.poll(() => syncs).toHaveBeenCalled();
  // A nudge is a quarter of a second, in which the block would long have arrived.
  const written = a!.base.local.length;
  await expect.poll(() => a!.base.local.length).toBeGreaterThan(written);
  expect([b!.base.view.length, a!.ledger.finalLength]).toEqual([length, length]);
  release();
  await becomesFinal('held', a!, b!);
});

it('fails the node, and reports nothing more, when a sync fails', async () => {
  const { ledger, node } = (await circleOf(1)).witnesses[0]!;
  const { finalLength } = ledger;
  vi.spyOn(WalSync.prototype, 'sync').mockRejectedValue(new Error('I/O error'));
  await ledger.append(toUtf8('lost')).catch(() => undefined);
  await expect.poll(() => node.health.problem?.code).toBe('STORAGE_FAILED');
  await expect(ledger.append(toUtf8('refused'))).rejects.toMatchObject({ code: 'STORAGE_FAILED' });
  expect(ledger.finalLength).toBe(finalLength);
});

it('is for witnesses only', async () => {
  const { plan, witnesses } = await circleOf(1);
  const node = await testNode();
  const executor = await openMember(node, plan, 0, 1);
  await expect(openLedger(node, executor)).rejects.toMatchObject({ code: 'NOT_A_MEMBER' });
  const wrongWriter = { ...witnesses[0]!, writer: keysOf(plan, 2).writer };
  await expect(openLedger(node, wrongWriter)).rejects.toMatchObject({ code: 'NOT_A_MEMBER' });

  await meshed({ swarm: executor.tunnels }, { swarm: witnesses[0]!.tunnels });
  const tunnel = executor.tunnels.open(witnesses[0]!.circle.self, PURPOSE);
  await once(tunnel, 'error');
  expect([tunnel.readableLength, await dropsOf(witnesses[0]!.node)]).toEqual([0, { NOT_A_MEMBER: 1 }]);
});

it('refuses to start again from nothing when its store is gone', async () => {
  const { node, path, reopen } = (await circleOf(1)).witnesses[0]!;
  await node.close();
  rmSync(join(path, 'ledger'), { recursive: true });
  await expect(reopen()).rejects.toMatchObject({ code: 'DATA_INVALID' });
});
