import { expect, it, onTestFinished, vi } from 'vitest';
import { firstRoster } from '../../../core/coordination/joining.ts';
import { faultIn } from '../../../core/coordination/custody/possession.ts';
import { Store } from '../../../core/journal/store.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { KEYRING } from '../../../core/protocol/dossier.ts';
import { answer } from '../../../roles/blindpeer/answers.ts';
import { Book } from '../../../roles/blindpeer/book.ts';
import { Vault } from '../../../roles/blindpeer/vault.ts';
import { testNode } from '../../core/node/test-node.ts';
import { CHAIN, CIRCLE, EPOCH, headAt, LEADER, pageAt, SIGNED } from '../../core/protocol/circle.ts';
import { contractOf } from '../../core/protocol/custody/contracts.ts';
import { filled } from '../../core/protocol/samples.ts';

const keys = { epoch: EPOCH, erased: false, probe: LEADER.publicKey, wraps: [] };
const keyring = { keys, signer: LEADER.publicKey, signature: KEYRING.sign(keys, LEADER) };
const circle = toHex(CIRCLE);

async function vaultOf(quotaBytes: number, customer?: object) {
  const node = await testNode();
  const store = await Store.open(node, filled(1));
  const book = await Book.open(store);
  book.keepChain(circle, CHAIN);
  await book.keep({ ...contractOf({ terms: { startMs: Date.now(), quotaBytes } }), circle, vault: 'v' });
  const vault = await Vault.open({ node, store, book, customerOf: () => customer }, 'v');
  const hold = (history: string, start = 0) => {
    const pages = [{ page: pageAt(history, start), warrant: null }];
    return vault.hold(
      {
        credentials: { signed: SIGNED, last: null, keyring },
        pages,
        ending: null,
        timerNote: null,
        base: null,
        wantsVote: true,
      },
      'executor',
    );
  };
  async function proves(history: string) {
    const holding = { type: 'core', head: headAt(history) } as const;
    const put = {
      contract: filled(1),
      nonce: filled(2),
      spots: [...history].map((_, start) => ({ holding, start, count: 1 })),
    };
    return faultIn(put, await answer(vault, put), CHAIN) === undefined;
  }
  return { book, vault, hold, proves };
}

it("keeps every block when a core's writer truncates it and goes on otherwise", async () => {
  const { hold, proves } = await vaultOf(1_000_000);
  expect([(await hold('abcdef')).type, (await hold('ab')).type, (await hold('abX', 2)).type]).toEqual([
    'taken',
    'taken',
    'refused',
  ]);
  expect([await proves('abcdef'), await proves('abcdefg')]).toEqual([true, false]);
});

it('takes no more at its quota, and evicts nothing to make room', async () => {
  const { hold, proves } = await vaultOf(3000);
  await hold('abcd');
  await expect(hold('abcdefghijklm', 4)).rejects.toMatchObject({ code: 'CUSTODIAN_FULL' });
  expect(await proves('abcd')).toBe(true);
});

it('stores a core once, however often it is sent', async () => {
  const { vault, hold } = await vaultOf(1_000_000);
  await hold('abcd');
  const { usedBytes } = vault.meter;
  await Promise.all(Array.from({ length: 1000 }, () => hold('abcd')));
  expect(vault.meter.usedBytes).toBe(usedBytes);
});

it('asks about expiries again for a gap that showed while it was asking', async () => {
  let sweeps = 0;
  const ask = async () => {
    if (++sweeps === 1) vault.noteGap();
    return [false];
  };
  const { vault } = await vaultOf(1, {
    rosters: CHAIN,
    linkedIn: () => ['w1', 'w2', 'w3'],
    ask: (witness: string) => (witness === 'w1' ? ask() : Promise.resolve([false])),
  });
  vault.archive.ages.mortal.put('run', {});
  vi.useFakeTimers({ toFake: ['performance'] });
  onTestFinished(() => void vi.useRealTimers());
  for (let look = 0; look < 4; look++) {
    vi.advanceTimersByTime(10_000);
    await vault.askAboutExpiries();
  }
  expect(sweeps).toBe(2);
});

it("does not let a founder swap the circle's witnesses for a chain without them", async () => {
  const { book } = await vaultOf(1);
  expect(() => book.reconcile(circle, [firstRoster(LEADER, { name: 'alone', party: 'main' }, null)])).toThrow(
    'not the rosters',
  );
});
