// Witnesses with real swarms and stores, and nothing of a witness but its ledger.
import { randomBytes } from 'node:crypto';
import { Circle } from '../../../core/coordination/circle.ts';
import type { Disk } from '../../../core/journal/disk.ts';
import { Store } from '../../../core/journal/store.ts';
import { systemClock } from '../../../core/node/clock.ts';
import type { HostPort } from '../../../core/node/network.ts';
import type { Node } from '../../../core/node/node.ts';
import { openSwarm } from '../../../core/node/swarm/index.ts';
import { fromHex, toHex } from '../../../core/protocol/bytes.ts';
import { sorted } from '../../../core/protocol/codec.ts';
import { coreKeyOf } from '../../../core/protocol/head.ts';
import {
  authorityOf,
  type CertifiedRoster,
  circleOf,
  foundingRoster,
  type Role,
  ROSTER,
} from '../../../core/protocol/roster.ts';
import { keyPairFromSeed } from '../../../core/protocol/signature.ts';
import type { Ledger } from '../../../roles/witness/finals.ts';

/** Member 0 founds the circle as an executor. The others are its witnesses. */
export interface Plan {
  seeds: string[];
  bootstrap: HostPort[];
}

export const planFor = (bootstrap: HostPort): Plan => ({
  seeds: Array.from({ length: 6 }, () => toHex(randomBytes(32))),
  bootstrap: [bootstrap],
});

export const keysOf = (plan: Plan, index: number) => ({
  keyPair: keyPairFromSeed(fromHex(plan.seeds[index]!)),
  writer: keyPairFromSeed(fromHex(plan.seeds[index]!).reverse()),
});

/** The certified rosters up to the one with `witnesses` witnesses. */
export function chainOf(plan: Plan, witnesses: number) {
  const all = plan.seeds.map((_seed, index) => keysOf(plan, index));
  const members = all.map(({ keyPair, writer }, index) => ({
    key: keyPair.publicKey,
    name: `member-${index}`,
    role: (index === 0 ? 'executor' : 'witness') as Role,
    party: 'main',
    isStructureOnly: false,
    writer: index === 0 ? null : coreKeyOf(writer.publicKey),
    invite: null,
  }));
  const chain: CertifiedRoster[] = [];
  for (let version = 0; version <= witnesses; version++) {
    const roster = {
      ...foundingRoster(members[0]!, null),
      version,
      members: sorted(members.slice(0, version + 1), ({ key }) => key),
      base: version === 0 ? null : members[1]!.writer,
    };
    const signatures = authorityOf(chain.at(-1)?.roster ?? roster).map((signer) => {
      const { keyPair } = all.find((each) => toHex(each.keyPair.publicKey) === toHex(signer))!;
      return { signer, signature: ROSTER.sign(roster, keyPair) };
    });
    chain.push({ roster, signatures });
  }
  return chain;
}

/** Opens member `index` on `node`, knowing the roster with `witnesses` witnesses. */
export async function openMember(node: Node, plan: Plan, index: number, witnesses: number) {
  const { keyPair, writer } = keysOf(plan, index);
  const id = circleOf(keysOf(plan, 0).keyPair.publicKey);
  const store = await Store.open(node, id);
  const disk: Disk = { table: store.tables.table.bind(store.tables), sync: () => store.sync() };
  const place = { network: 'private', host: '127.0.0.1', port: 0 } as const;
  const swarm = await openSwarm(node, { ...place, keyPair, admissionKey: id, bootstrap: plan.bootstrap });
  const circle = await Circle.open({ id, keyPair, peers: swarm, disk, clock: systemClock, log: node.log });
  node.onClose(() => circle.close());
  circle.on('change', () => swarm.keepConnected(circle.membersIn()));
  await circle.adopt(chainOf(plan, witnesses));
  return { circle, tunnels: swarm, writer };
}

export const finalBlocks = (ledger: Ledger) =>
  Promise.all(
    Array.from({ length: ledger.finalLength }, async (_, index) => toHex(await ledger.read(index))),
  );
