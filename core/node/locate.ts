import { isOwned, readApiToken, readEndpoint } from './data-directory.ts';
import { FreeholdError } from './errors.ts';

/** How a client names a node: by its URL, or by its data directory on this machine. */
export interface Target {
  data: string;
  url?: string | undefined;
  token?: string | undefined;
}

export interface Address {
  url: string;
  token: string;
}

/** Undefined while nobody owns the directory. Ask again before each retry: a restart may move the port. */
export async function locate(target: Target): Promise<Address | undefined> {
  if (target.url) {
    if (!/^https?:\/\//.test(target.url) || !URL.canParse(target.url)) {
      throw new FreeholdError('USAGE', 'The URL of a node looks like http://127.0.0.1:7233.');
    }
    const token = target.token ?? (await readApiToken(target.data));
    if (token) return { url: target.url.replace(/\/+$/, ''), token };
    throw new FreeholdError(
      'UNAUTHORIZED',
      "Set FREEHOLD_TOKEN to the text of keys/api-token in the node's data directory.",
    );
  }
  if (!isOwned(target.data)) return undefined;
  const [endpoint, token] = await Promise.all([readEndpoint(target.data), readApiToken(target.data)]);
  if (endpoint && token) return { url: endpoint.url, token };
  throw new FreeholdError(
    'EXECUTOR_UNREACHABLE',
    `The process that owns ${target.data} is not listening yet.`,
  );
}
