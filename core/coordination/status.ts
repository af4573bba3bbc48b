import { Gauge, type Registry } from 'prom-client';
import { circleDidOf } from '../keys/did.ts';
import { leastSkew } from '../node/clock.ts';
import { codeOf, FreeholdError } from '../node/errors.ts';
import type { PeerId } from '../node/peers.ts';
import { sameBytes, toHex } from '../protocol/bytes.ts';
import { finalityQuorum, type Role, ROLES } from '../protocol/roster.ts';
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
  /** How far its clock is at least ahead of this member's, or behind it. */
  clockAheadMs?: number;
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
      ...(await probeWithClock(circle, toHex(key))),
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

async function probeWithClock(
  circle: Circle,
  peer: PeerId,
): Promise<Omit<MemberStatus, 'name' | 'role' | 'party' | 'key'>> {
  const askedAtMs = circle.clock.wallMs();
  const clock = circle.ask(peer, 'clock', {}, { deadlineMs: PING_DEADLINE_MS, isAlone: true }).then(
    (theirMs) => ({ clockAheadMs: leastSkew(theirMs, askedAtMs, circle.clock.wallMs()) }),
    () => ({}),
  );
  return { ...(await probe(circle, peer)), ...(await clock) };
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

/** A member that is cut off from the witnesses can do nothing, so a rolling restart must not count on it. */
export const quorumProblem = (circle: Circle): FreeholdError | undefined =>
  circle.hasQuorum
    ? undefined
    : new FreeholdError('NO_QUORUM', 'This member is not connected to a majority of the witnesses.');

/** Has the member answer for its clock, and count its circle in its metrics. */
export function reportStatus(circle: Circle, registry: Registry): void {
  circle.serve('clock', () => circle.clock.wallMs());
  const byRole = (name: string, help: string, counts: (peer: PeerId) => boolean): unknown =>
    new Gauge({
      name,
      help,
      labelNames: ['role'],
      registers: [registry],
      collect(): void {
        for (const role of ROLES) this.set({ role }, circle.membersIn(role).filter(counts).length);
      },
    });
  byRole('freehold_circle_members', 'Members in the roster, by role.', () => true);
  byRole('freehold_circle_members_connected', 'Members that this one is, or is connected to.', (peer) =>
    circle.isConnected(peer),
  );
}
