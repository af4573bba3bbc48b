import { sameBytes, toHex } from '../protocol/bytes.ts';
import { finalityQuorum, type Role } from '../protocol/roster.ts';
import { circleDidOf } from '../keys/did.ts';
import { codeOf } from '../node/errors.ts';
import type { PeerId } from '../node/peers.ts';
import type { Circle } from './circle.ts';

const PING_DEADLINE_MS = 1500;

export interface MemberStatus {
  name: string;
  role: Role;
  party: string;
  key: string;
  reachable: boolean;
  /** A member that answers may still be unable to work: its disk is full, or as a witness it may not vote. */
  ready: boolean;
  /** A witness's admission or removal, or an executor's move of its runs to the keys that followed a removal. */
  change?: 'joining' | 'leaving' | 'rekeying';
}

/** The circle as one member sees it. */
export interface CircleStatus {
  circle: string;
  /** What the owner of an API makes a grant to. */
  did: string;
  self: string;
  members: MemberStatus[];
  quorum: { witnesses: number; needed: number; ready: number; met: boolean };
  /** How many more of each can be lost with work going on. */
  tolerates: { witnesses: number; executors: number };
}

export async function statusOf(circle: Circle): Promise<CircleStatus> {
  const { newcomer, leaver } = circle.roster;
  const members = await Promise.all(
    circle.roster.members.map(async ({ name, role, party, key }) => ({
      name,
      role,
      party,
      key: toHex(key),
      ...(await probe(circle, toHex(key))),
      ...(newcomer && sameBytes(key, newcomer) && { ready: false, change: 'joining' as const }),
      ...(leaver && sameBytes(key, leaver) && { change: 'leaving' as const }),
    })),
  );
  const readyAs = (role: Role): number => members.filter((each) => each.role === role && each.ready).length;
  const witnesses = circle.witnesses.length;
  const needed = witnesses > 0 ? finalityQuorum(witnesses) : 0;
  const ready = readyAs('witness');
  const met = ready >= needed;
  return {
    circle: toHex(circle.id),
    did: circleDidOf(circle.roster),
    self: circle.member(circle.self)?.name ?? '',
    members: members.sort((a, b) => a.role.localeCompare(b.role) || a.name.localeCompare(b.name)),
    quorum: { witnesses, needed, ready, met },
    tolerates: {
      witnesses: Math.max(0, ready - needed),
      executors: met ? Math.max(0, readyAs('executor') - 1) : 0,
    },
  };
}

function probe(circle: Circle, peer: PeerId): Promise<Pick<MemberStatus, 'reachable' | 'ready' | 'change'>> {
  return circle.ask(peer, 'ping', {}, { deadlineMs: PING_DEADLINE_MS, isAlone: true }).then(
    ({ isReady, generation }) => ({
      reachable: true,
      ready: isReady,
      ...((generation ?? Infinity) < circle.roster.generation && { change: 'rekeying' as const }),
    }),
    (error: unknown) => ({ reachable: codeOf(error) !== 'PEER_UNREACHABLE', ready: false }),
  );
}
