// Turns what a step gives to `fetch` into a request that can be signed, and sent more than once.
import { createHash } from 'node:crypto';
import { FreeholdError, messageOf } from '../../node/errors.ts';
import { contentDigestOf, HOP_BY_HOP, SIGNATURE_FIELDS } from '../../node/gateway-http.ts';
import { MAX_TARGET_LENGTH, METHODS } from '../../protocol/route-rule.ts';

const MAX_STREAMED_BODY_BYTES = 1024 * 1024 * 1024;
/** The transport and the signer set these. */
const UNSIGNED = new Set([...HOP_BY_HOP, ...SIGNATURE_FIELDS, 'host', 'content-length', 'expect']);

export interface Outgoing {
  method: string;
  path: string;
  /** With its question mark, or empty. */
  query: string;
  headers: Record<string, string>;
  /** A Blob, so that one that stands for a file is never held in memory. */
  body: Blob;
  contentDigest: string;
}

const invalid = (reason: string): FreeholdError => new FreeholdError('REQUEST_INVALID', reason);

export async function outgoingOf(target: string, init: RequestInit, key: string): Promise<Outgoing> {
  if (typeof target !== 'string' || !/^\/(?!\/)/.test(target) || !target.isWellFormed())
    throw invalid('Give a path such as /v1/charges. The gateway chooses the host.');
  // Not through URL, which would resolve dot segments and so hide that a value had climbed out of its place.
  const escaped = target.replace(/#.*/s, '').replace(/[^\x21-\x7e]+|["<>`]/g, encodeURIComponent);
  if (escaped.length > MAX_TARGET_LENGTH)
    throw invalid(`A path and query may have ${MAX_TARGET_LENGTH} characters.`);
  const [, path = '', query = ''] = /^([^?]*)(.*)$/.exec(escaped) ?? [];
  const method = (init.method ?? 'GET').toUpperCase();
  if (!METHODS.includes(method)) throw invalid(`The method must be one of ${METHODS.join(', ')}.`);

  let request: Request;
  try {
    request = new Request('http://gateway.invalid', {
      method,
      headers: init.headers,
      body: init.body,
      duplex: 'half',
    });
  } catch (error) {
    throw invalid(messageOf(error));
  }
  const headers = Object.fromEntries([...request.headers].filter(([name]) => !UNSIGNED.has(name)));
  let body = init.body instanceof Blob ? init.body : await collect(request.body);
  if (init.body instanceof FormData) body = await withBoundaryFrom(key, body, headers);
  const hash = createHash('sha256');
  for await (const chunk of body.stream()) hash.update(chunk as Uint8Array);
  return { method, path, query, headers, body, contentDigest: contentDigestOf(hash.digest()) };
}

/** The digest goes ahead of the body, so a stream has to end before the request can begin. */
async function collect(stream: ReadableStream | null): Promise<Blob> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of (stream ?? []) as AsyncIterable<Uint8Array>) {
    if ((size += chunk.length) > MAX_STREAMED_BODY_BYTES)
      throw new FreeholdError(
        'LIMIT_EXCEEDED',
        'A body of over 1 GiB must be a Blob, as from fs.openAsBlob().',
      );
    chunks.push(chunk);
  }
  return new Blob(chunks);
}

/** A form's boundary is random, which would make its repeat another request. */
async function withBoundaryFrom(key: string, body: Blob, headers: Record<string, string>): Promise<Blob> {
  const [, random] = /boundary=(.+)$/.exec(headers['content-type'] ?? '') ?? [];
  if (!random) return body;
  const fixed = createHash('sha256').update(key).digest('hex');
  headers['content-type'] = `multipart/form-data; boundary=${fixed}`;
  const bytes = Buffer.from(await body.arrayBuffer());
  const parts: (Uint8Array | string)[] = [];
  let from = 0;
  for (let at; (at = bytes.indexOf(random, from)) >= 0; from = at + random.length)
    parts.push(bytes.subarray(from, at), fixed);
  return new Blob([...parts, bytes.subarray(from)]);
}
