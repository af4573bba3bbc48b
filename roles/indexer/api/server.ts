import type { FastifyInstance } from 'fastify';
import { addPruneRoute } from '../../../core/coordination/history/pruning.ts';
import type { Steward } from '../../../core/coordination/history/steward.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { authorize, createServer, validate } from '../../../core/node/http.ts';
import { CIRCLE_ROUTES, circleStatus } from './circle-routes.ts';
import { guard } from './guards.ts';
import { liveUpdates } from './live.ts';
import { describeApi } from './openapi.ts';
import { servePage } from './page.ts';
import type { ApiParts, Route } from './route.ts';
import { downloadExport, listRuns, RUN_ROUTES } from './run-routes.ts';

const ROUTES = [...RUN_ROUTES, liveUpdates, ...CIRCLE_ROUTES];

/** Where an executor has them, so that the commands which only read work on an indexer too. */
const AS_AN_EXECUTOR: Route[] = [
  {
    ...listRuns,
    path: '/v1/runs',
    async handle(parts, request) {
      await parts.library.catchUp();
      return listRuns.handle(parts, request);
    },
  },
  { ...downloadExport, path: '/v1/runs/{runId}/export' },
  { ...circleStatus, path: '/v1/status' },
];

/** Every route but that of `prune` is a GET. All but the page's files and the description need the node's token. */
export async function createApi(
  parts: ApiParts,
  origins: string[],
  steward: Steward,
): Promise<FastifyInstance> {
  const { node, library } = parts;
  const server = createServer(node);
  await server.register((scope, _options, done) => {
    guard(scope, origins);
    servePage(scope);
    scope.get('/api/openapi.json', () => describeApi(ROUTES));
    for (const each of [...ROUTES, ...AS_AN_EXECUTOR]) {
      scope.get<{ Params: { runId?: string } }>(
        each.path.replace('{runId}', ':runId'),
        { exposeHeadRoute: false },
        async (request, reply) => {
          authorize(request, [node.apiToken]);
          const query = validate(each.query, request.query);
          const asked = { runId: request.params.runId ?? '', query, reply };
          const answer = await library.inTurn(async () => await each.handle(parts, asked));
          if (typeof each.answer === 'string')
            reply.type(each.answer.startsWith('text/') ? `${each.answer}; charset=utf-8` : each.answer);
          return answer;
        },
      );
    }
    void scope.register((api, _nothing, registered) => {
      api.addHook('onRequest', (request, _reply, next) => {
        authorize(request, [node.apiToken]);
        next();
      });
      // Its token is in every viewer's link, and must give no say over other members.
      addPruneRoute(api, { circle: parts.circle, steward, isAlone: true });
      registered();
    });
    scope.all('/v1/*', () => {
      throw new FreeholdError(
        'ROUTE_NOT_FOUND',
        `${node.name} is an indexer, which only lists and exports runs. Ask an executor.`,
      );
    });
    done();
  });
  return server;
}
