// The API that the gateway's benchmark calls, or with a URL, a bare proxy in front of that.
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import Fastify from 'fastify';
import { Pool } from 'undici';

const [upstream] = process.argv.slice(2);
const tell = ({ port }: AddressInfo): unknown => process.send?.(`http://127.0.0.1:${port}`);
process.on('disconnect', () => process.exit());

if (upstream) {
  const pool = new Pool(upstream);
  const proxy = Fastify();
  proxy.removeAllContentTypeParsers();
  proxy.addContentTypeParser('*', { parseAs: 'buffer' }, (_request, body, done) => done(null, body));
  proxy.post('/*', async ({ url: path, body }, reply) => {
    const headers = { 'content-type': 'application/json', authorization: 'Bearer secret' };
    const answer = await pool.request({ method: 'POST', path, headers, body: body as Buffer });
    return reply.code(answer.statusCode).type('application/json').send(answer.body);
  });
  await proxy.listen({ host: '127.0.0.1', port: 0 });
  tell(proxy.server.address() as AddressInfo);
} else {
  let charges = 0;
  const api = createServer((request, response) => {
    request.resume().on('end', () => {
      const body = JSON.stringify({ id: ++charges, status: 'succeeded' });
      response
        .writeHead(201, { 'content-type': 'application/json', 'content-length': body.length })
        .end(body);
    });
  });
  api.listen(0, '127.0.0.1', () => tell(api.address() as AddressInfo));
}
