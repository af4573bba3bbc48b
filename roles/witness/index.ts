import { EffectClaims } from '../../core/coordination/effect-claims.ts';
import { serveEffectVotes } from '../../core/coordination/effect-votes.ts';
import { addPruneRoute, servePruning } from '../../core/coordination/history/pruning.ts';
import { Steward } from '../../core/coordination/history/steward.ts';
import { addMemberRoutes } from '../../core/coordination/member-routes.ts';
import { takeSeat } from '../../core/coordination/seat.ts';
import { quorumProblem, statusOf } from '../../core/coordination/status.ts';
import { holdSubjects, serveSubjects } from '../../core/coordination/subjects.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { sampledGauge } from '../../core/node/gauge.ts';
import { authorize, createServer, listen } from '../../core/node/http.ts';
import type { Node } from '../../core/node/node.ts';
import { openLedger } from './autobase.ts';
import type { WitnessConfig } from './config.ts';
import { serveCustody } from './custody/index.ts';
import { Recaps } from './ledger/recaps.ts';
import { serveAsWitness } from './service.ts';
import { serveWakeServices } from './wake/index.ts';

/** Starts a witness, which stops when the node closes. Resolves once the circle's roster names it. */
export async function start(node: Node, config: WitnessConfig): Promise<{ url: string }> {
  const seat = await takeSeat(node, 'witness', config);
  const { keys, circle, archive, blobs, tunnels, vendors, liveness } = seat;
  const ledger = await openLedger(node, { circle, tunnels, writer: keys.writer.keyPair });
  const effects = await EffectClaims.open(circle, archive);
  const subjects = await holdSubjects(seat);
  const { fitness, finals, hearings, holder, feed, expiries } = await serveAsWitness({
    circle,
    archive,
    blobs,
    keeping: seat.keeping,
    ledger,
    recaps: new Recaps({ circle, ledger, blobs }),
    copyPromises: (from) => Promise.all([effects.copyFrom(from), subjects.swapWith(from)]),
    cooldownMs: liveness.cooldownMs,
    assertRoom: () => node.health.assertRoom(),
  });
  sampledGauge(
    node.metrics,
    'freehold_ledger_skipped_blocks',
    'Blocks of the Autobase that it took a recap for.',
    () => finals.skipped,
  );
  sampledGauge(
    node.metrics,
    'freehold_ledger_known_runs',
    'Runs whose closures or certificates the reducer remembers.',
    () => finals.standings,
  );
  serveEffectVotes({
    circle,
    archive,
    vendors,
    effects,
    assertFit: () => fitness.assertVoter(),
    lastClosed: (runId) => finals.lastClosed(runId),
  });
  serveSubjects(circle, subjects.keys, () => fitness.assertVoter());
  await serveWakeServices({ circle, vendors, fitness, hearings, health: node.health });
  await serveCustody({ ...seat, holder, feed, ledger, finals, fitness, subjects: subjects.keys });
  const steward = new Steward(seat, expiries).start();
  servePruning(circle, steward);
  expiries.start();
  // Ahead of the ledger, which the circle's loops use.
  node.onClose(() => circle.close());

  const server = createServer(node, () => fitness.problem ?? quorumProblem(circle));
  await server.register((api, _options, done) => {
    api.addHook('onRequest', (request, _reply, next) => {
      authorize(request, [node.apiToken]);
      next();
    });
    api.get('/v1/status', () => statusOf(circle));
    addMemberRoutes(api, circle);
    addPruneRoute(api, { circle, steward });
    done();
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
