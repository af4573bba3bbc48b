// An indexer serves the page that checks it, and a dishonest one could serve a page that checks nothing. This serves
// the viewer's own copy, and takes nothing from the indexer but data.
import { randomBytes } from 'node:crypto';
import { get as httpGet, type IncomingMessage } from 'node:http';
import { get as httpsGet } from 'node:https';
import Fastify from 'fastify';
import { FreeholdError, messageOf } from '../../../core/node/errors.ts';
import { authorize, sendProblem, whileConnected } from '../../../core/node/http.ts';
import type { Address } from '../../../core/node/locate.ts';
import { cannotListen } from '../../../core/node/network.ts';
import { guard } from './guards.ts';
import { servePage } from './page.ts';

const LOOPBACK = '127.0.0.1';
/** Twice the time between two heartbeats of the live updates. */
const SILENCE_DEADLINE_MS = 30_000;

export async function startRelay(
  indexer: Address,
  port: number,
): Promise<Address & { close(): Promise<void> }> {
  const token = randomBytes(32).toString('hex');
  const server = Fastify({ forceCloseConnections: true });
  server.setErrorHandler((error, _request, reply) => sendProblem(reply, FreeholdError.from(error)));
  guard(server, []);
  servePage(server);
  server.get('/api/*', async (request, reply) => {
    authorize(request, [token]);
    const answer = await new Promise<IncomingMessage>((resolve, reject) => {
      const headers = { authorization: `Bearer ${indexer.token}` };
      const options = { headers, signal: whileConnected(reply), timeout: SILENCE_DEADLINE_MS };
      const asked = (indexer.url.startsWith('https:') ? httpsGet : httpGet)(
        indexer.url + request.url,
        options,
        resolve,
      );
      asked.on('timeout', () => asked.destroy(new Error('it does not answer')));
      asked.on('error', (error) =>
        reject(
          new FreeholdError(
            'NO_INDEXER',
            `The indexer at ${indexer.url} cannot be reached: ${messageOf(error)}.`,
          ),
        ),
      );
    });
    // None of its headers is passed on, so that nothing it sends can be a page, a script or a redirect.
    const { statusCode = 0 } = answer;
    const isPlain = statusCode === 200 || (statusCode >= 400 && statusCode < 600);
    return reply
      .code(isPlain ? statusCode : 502)
      .type('application/octet-stream')
      .send(answer);
  });
  const url = await server.listen({ host: LOOPBACK, port }).catch((error: unknown) => {
    throw cannotListen(error, LOOPBACK, port);
  });
  return { url, token, close: () => server.close() };
}
