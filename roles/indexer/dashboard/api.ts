import { type Query, withQuery } from './query.ts';
import { token } from './session.ts';

export class ApiError extends Error {
  readonly code: string;

  constructor(code: string, message: string) {
    super(message);
    this.code = code;
  }
}

export const runPath = (runId: string, rest = ''): string => `/api/runs/${encodeURIComponent(runId)}${rest}`;

export async function request(url: string, signal?: AbortSignal): Promise<Response> {
  // What is not a token at all could not even be put in a header.
  const bearer = /^[!-~]+$/.test(token.value) ? token.value : 'none';
  const response = await fetch(url, { headers: { authorization: `Bearer ${bearer}` }, signal }).catch(() => {
    throw new ApiError('UNREACHABLE', 'The indexer does not answer. The page will try again.');
  });
  if (response.ok) return response;
  const { code, detail } = (await response.json().catch(() => ({}))) as { code?: unknown; detail?: unknown };
  throw typeof code === 'string' && typeof detail === 'string'
    ? new ApiError(code, detail)
    : new ApiError('UNREACHABLE', `The indexer answered ${response.status}.`);
}

export async function ask<T>(path: string, query?: Query): Promise<T> {
  return (await (await request(withQuery(path, query))).json()) as T;
}

export async function download(url: string, name: string): Promise<void> {
  const href = URL.createObjectURL(await (await request(url)).blob());
  Object.assign(document.createElement('a'), { href, download: name }).click();
  URL.revokeObjectURL(href);
}
