import { readdir, readFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { dirname, extname, join } from 'node:path';
import type { FastifyInstance, FastifyReply } from 'fastify';
import { FreeholdError } from '../../../core/node/errors.ts';

/** The page finds its way among these by itself. */
const PAGES = ['/', '/runs', '/runs/:runId', '/circle'];
const TYPES: Record<string, string> = {
  '.html': 'text/html; charset=utf-8',
  '.js': 'text/javascript; charset=utf-8',
  '.css': 'text/css; charset=utf-8',
  '.svg': 'image/svg+xml',
};

async function readBuilt(): Promise<Map<string, Buffer>> {
  const folder = join(
    dirname(createRequire(import.meta.url).resolve('freehold/package.json')),
    'dist/dashboard',
  );
  const names = await readdir(folder).catch((): string[] => []);
  if (names.length === 0)
    throw new FreeholdError('ROUTE_NOT_FOUND', 'The dashboard has not been built. Run `npm run build`.');
  return new Map(
    await Promise.all(names.map(async (name) => [name, await readFile(join(folder, name))] as const)),
  );
}

/** The files are the same for everyone, and need no token. */
export function servePage(scope: FastifyInstance): void {
  let files: Map<string, Buffer> | undefined;
  async function send(name: string, reply: FastifyReply): Promise<FastifyReply> {
    const content = (files ??= await readBuilt()).get(name);
    if (!content) throw new FreeholdError('ROUTE_NOT_FOUND', 'There is no such file.');
    return reply.type(TYPES[extname(name)] ?? 'text/plain; charset=utf-8').send(content);
  }
  for (const path of PAGES) scope.get(path, (_request, reply) => send('index.html', reply));
  scope.get<{ Params: { name: string } }>('/assets/:name', ({ params }, reply) => send(params.name, reply));
}
