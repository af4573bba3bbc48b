import { EffectClaims } from '../../core/coordination/effect-claims.ts';
import { serveEffectVotes } from '../../core/coordination/effect-votes.ts';
import { takeSeat } from '../../core/coordination/seat.ts';
import { statusOf } from '../../core/coordination/status.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { authorize, createServer, listen } from '../../core/node/http.ts';
import type { Node } from '../../core/node/node.ts';
import { openLedger } from './autobase.ts';
import type { WitnessConfig } from './config.ts';
import { serveCustody } from './custody/index.ts';
import { serveAsWitness } from './service.ts';
import { serveWakeServices } from './wake/index.ts';

/** Starts a witness, which stops when the node closes. Resolves once the circle's roster names it. */
export async function start(node: Node, config: WitnessConfig): Promise<{ url: string }> {
  const seat = await takeSeat(node, 'witness', config);
  const { keys, circle, archive, blobs, tunnels, vendors, liveness } = seat;
  const ledger = await openLedger(node, { circle, tunnels, writer: keys.writer.keyPair });
  const effects = await EffectClaims.open(circle, archive);
  const { fitness, finals, hearings, holder, feed } = await serveAsWitness({
    circle,
    archive,
    blobs,
    ledger,
    copyEffects: (from) => effects.copyFrom(from),
    cooldownMs: liveness.cooldownMs,
    assertRoom: () => node.health.assertRoom(),
  });
  serveEffectVotes({
    circle,
    archive,
    vendors,
    effects,
    assertFit: () => fitness.assertFit(),
    lastClosed: (runId) => finals.lastClosed(runId),
  });
  await serveWakeServices({ circle, vendors, fitness, hearings, health: node.health });
  await serveCustody({ ...seat, holder, feed, ledger, finals, fitness });
  // Ahead of the ledger, which the circle's loops use.
  node.onClose(() => circle.close());

  const server = createServer(node, () => fitness.problem);
  server.get('/v1/status', (request) => {
    authorize(request, [node.apiToken]);
    return statusOf(circle);
  });
  server.all('/v1/*', () => {
    throw new FreeholdError(
      'ROUTE_NOT_FOUND',
      `${node.name} is a witness, which cannot read runs. Ask an executor.`,
    );
  });
  node.onClose(() => server.close());
  const url = await listen(server, node, config.witness.host, config.witness.port);
  node.log.info({ url, data: node.data.path }, 'The witness is ready.');
  return { url };
}
