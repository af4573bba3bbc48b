// The `prune` command at a member. It speaks for its own party, since what a node keeps is its operator's affair.
import type { FastifyInstance } from 'fastify';
import { z } from 'zod';
import { FreeholdError, messageOf } from '../../node/errors.ts';
import { jsonBody } from '../../node/http.ts';
import type { PeerId } from '../../node/peers.ts';
import type { Circle } from '../circle.ts';
import type { Pruned, Steward } from './steward.ts';

const PRUNE_DEADLINE_MS = 25 * 60_000;

type PruneCall = 'prune' | 'pruneGuest';

export interface PruneLine extends Pruned {
  name: string;
  /** Why it pruned nothing. */
  problem: string | null;
}

export function servePruning(circle: Circle, steward: Steward, method: PruneCall = 'prune'): void {
  circle.serve(method, (_, from) => {
    const asker = circle.member(from);
    if (asker?.role !== 'indexer' && asker?.party === circle.member(circle.self)?.party)
      return steward.pruneNow();
    throw new FreeholdError(
      'NOT_AUTHORIZED',
      "A member prunes only at the word of its own party's executors and witnesses.",
    );
  });
}

export interface PruningParts {
  circle: Circle;
  steward: Steward;
  isAlone?: boolean;
  /** Whether an indexer in this process answers for this member's key. */
  hasGuest?: () => boolean;
}

/** The caller checks the token. */
export function addPruneRoute(
  server: FastifyInstance,
  { circle, steward, isAlone, hasGuest }: PruningParts,
): void {
  server.post('/v1/prune', async (request): Promise<{ nodes: PruneLine[] }> => {
    const { here } = jsonBody(z.strictObject({ here: z.boolean().default(false) }), request);
    const { name = '', party } = circle.member(circle.self) ?? {};
    const ask = (peer: PeerId, method: PruneCall = 'prune'): Promise<Pruned> =>
      circle.ask(peer, method, {}, { deadlineMs: PRUNE_DEADLINE_MS, isAlone: true });
    const others = circle
      .membersIn()
      .filter((peer) => !here && !isAlone && peer !== circle.self && circle.member(peer)?.party === party);
    // A guest copies from its host, and must have its turn while the host still has the blocks.
    const guest = hasGuest?.() ? [await lineOf(`${name} (indexer)`, ask(circle.self, 'pruneGuest'))] : [];
    const nodes = await Promise.all([
      lineOf(name, steward.pruneNow()),
      ...others.map((peer) => lineOf(circle.member(peer)?.name ?? peer, ask(peer))),
    ]);
    return { nodes: [...nodes, ...guest] };
  });
}

const lineOf = (name: string, pruning: Promise<Pruned>): Promise<PruneLine> =>
  pruning.then(
    (pruned) => ({ name, ...pruned, problem: null }),
    (error: unknown) => ({ name, runs: 0, freedBytes: 0, problem: messageOf(error) }),
  );
