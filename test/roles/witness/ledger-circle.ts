// Ledgers in this process, with their Autobases laid bare.
import Autobase from 'autobase';
import { expect, vi } from 'vitest';
import { toHex, toUtf8 } from '../../../core/protocol/bytes.ts';
import { openLedger } from '../../../roles/witness/autobase.ts';
import type { Ledger } from '../../../roles/witness/finals.ts';
import { signersOf } from '../../../roles/witness/ledger/indexers.ts';
import { testBootstrap } from '../../core/node/swarm/members.ts';
import { testNode } from '../../core/node/test-node.ts';
import { scratch } from '../../support/scratch.ts';
import { finalBlocks, openMember, type Plan, planFor } from './ledgers.ts';

export async function witness(plan: Plan, index: number, path = scratch()) {
  const node = await testNode(path);
  const parts = await openMember(node, plan, index, index);
  const updates = vi.spyOn(Autobase.prototype, 'update').mockClear();
  const ledger = await openLedger(node, parts);
  const base = updates.mock.contexts[0] as Autobase;
  return { ...parts, node, ledger, base, path, reopen: () => witness(plan, index, path) };
}

/** Grows a circle one witness at a time. */
export async function circleOf(count: number) {
  const plan = planFor((await testBootstrap()).address);
  const witnesses = [];
  for (let index = 1; index <= count; index++) {
    const added = await witness(plan, index);
    expect(added.ledger.isIndexer).toBe(index === 1);
    await expect.poll(() => added.ledger.isIndexer).toBe(true);
    expect(signersOf(added.base)).toHaveLength(index);
    witnesses.push(added);
  }
  return { plan, witnesses };
}

export async function becomesFinal(text: string, ...at: { ledger: Ledger }[]) {
  for (const { ledger } of at) await expect.poll(() => finalBlocks(ledger)).toContain(toHex(toUtf8(text)));
}
