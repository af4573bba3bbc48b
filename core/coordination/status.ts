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
  key: string;
  reachable: boolean;
  /** A member that answers may still be unable to work: its disk is full, or as a witness it may not vote. */
  ready: boolean;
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
  const { newcomer } = circle.roster;
  const members = await Promise.all(
    circle.roster.members.map(async ({ name, role, key }) => ({
      name,
      role,
      key: toHex(key),
      ...(await probe(circle, toHex(key))),
      ...(newcomer && sameBytes(key, newcomer) && { ready: false }),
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

function probe(circle: Circle, peer: PeerId): Promise<{ reachable: boolean; ready: boolean }> {
  return circle.ask(peer, 'ping', {}, { deadlineMs: PING_DEADLINE_MS, isAlone: true }).then(
    ({ isReady }) => ({ reachable: true, ready: isReady }),
    (error: unknown) => ({ reachable: codeOf(error) !== 'PEER_UNREACHABLE', ready: false }),
  );
}
