import { open } from 'node:fs/promises';
import type { FastifyInstance, FastifyRequest } from 'fastify';
import { z } from 'zod';
import { assertWithinLimit } from '../../../core/blobs/infohash.ts';
import { formatMagnet } from '../../../core/blobs/magnet.ts';
import type { SharedBlobs } from '../../../core/blobs/shared-blobs.ts';
import { validate } from '../../../core/node/http.ts';
import type { HostPort } from '../../../core/node/network.ts';
import { toHex } from '../../../core/protocol/bytes.ts';

export interface SharedBlob {
  infohash: string;
  size: number;
  magnet: string;
  /** Whether BitTorrent peers can get it from this node. */
  seeding: boolean;
}

export interface BlobParts {
  shared: SharedBlobs;
  seedsAt: HostPort | undefined;
}

const named = z.object({
  infohash: z.string().regex(/^[0-9a-f]{64}$/, 'Give 64 hexadecimal digits in lower case'),
});
const infohashIn = (request: FastifyRequest): string => validate(named, request.params).infohash;

/** Needs a scope of its own, since its bodies are streamed and not buffered. */
export function addBlobRoutes(api: FastifyInstance, { shared, seedsAt }: BlobParts): void {
  api.removeAllContentTypeParsers();
  api.addContentTypeParser('*', (_request, _body, done) => done(null));

  api.post('/v1/blobs', async ({ raw, headers }, reply) => {
    assertWithinLimit(Number(headers['content-length'] ?? 0));
    // Left whole after a refusal, which would otherwise close the socket before the answer.
    const { infohash, size } = await shared
      .put(raw.iterator({ destroyOnReturn: false }))
      .finally(() => raw.resume());
    const magnet = formatMagnet({ infohash, peers: seedsAt ? [seedsAt] : [] });
    return reply
      .code(201)
      .send({ infohash: toHex(infohash), size, magnet, seeding: seedsAt !== undefined } satisfies SharedBlob);
  });
  api.get('/v1/blobs', () => ({ data: shared.infohashes.toSorted() }));
  api.get('/v1/blobs/:infohash', async (request, reply) => {
    const file = await open(shared.pathOf(infohashIn(request)));
    return reply
      .type('application/octet-stream')
      .header('content-length', (await file.stat()).size)
      .send(file.createReadStream());
  });
  api.delete('/v1/blobs/:infohash', async (request) => {
    const infohash = infohashIn(request);
    await shared.remove(infohash);
    return { infohash };
  });
}
