import { existsSync } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { CLUSTER_FILE, isOwned, readApiToken, readEndpoint } from './data-directory.ts';
import { FreeholdError } from './errors.ts';

const PROBE_DEADLINE_MS = 5000;
const PROBE_EVERY_MS = 1000;
/** The head start of each node over the next, so that the first is chosen while it is well. */
const PREFERENCE_MS = 250;

/** How a client names a node: by URLs with commas between them, or by a data directory on this machine. */
export interface Target {
  data: string;
  url?: string | undefined;
  token?: string | undefined;
}

export interface Address {
  url: string;
  token: string;
  /** Set when the target names other nodes too, to which a caller can turn if this one falls silent. */
  isOneOfMany?: true;
}

/** Undefined while nobody owns the directory. Ask again before each retry: a restart may move the port. */
export async function locate(target: Target): Promise<Address | undefined> {
  if (target.url) return choose(await addressesIn(target.url, target));
  if (!existsSync(join(target.data, CLUSTER_FILE))) return ownerOf(target.data);

  const names = (await readdir(target.data)).filter((name) => name.startsWith('executor-')).sort();
  const owners = await Promise.all(
    names.map((name) => ownerOf(join(target.data, name)).catch(() => undefined)),
  );
  const chosen = await choose(owners.filter((owner) => owner !== undefined));
  if (chosen) return chosen;
  throw new FreeholdError('EXECUTOR_UNREACHABLE', `No executor of the cluster in ${target.data} is running.`);
}

/** Calls `onSilent` if a node that has alternatives stops answering before `signal` aborts. */
export function watchForSilence(address: Address, signal: AbortSignal, onSilent: () => void): void {
  const watch = async (): Promise<void> => {
    do await delay(PROBE_EVERY_MS, undefined, { signal, ref: false });
    while (await answers(address, signal));
    if (!signal.aborted) onSilent();
  };
  if (address.isOneOfMany) watch().catch(() => undefined);
}

async function addressesIn(list: string, target: Target): Promise<Address[]> {
  const urls = list.split(',').map((url) => url.trim().replace(/\/+$/, ''));
  if (!urls.every((url) => /^https?:\/\//.test(url) && URL.canParse(url)))
    throw new FreeholdError('USAGE', 'The URL of a node looks like http://127.0.0.1:7233.');
  const token =
    target.token ??
    (await readApiToken(target.data)) ??
    (await locate({ data: target.data }).catch(() => undefined))?.token;
  if (token) return urls.map((url) => ({ url, token }));
  throw new FreeholdError(
    'UNAUTHORIZED',
    "Set FREEHOLD_TOKEN to the text of keys/api-token in the node's data directory.",
  );
}

async function ownerOf(data: string): Promise<Address | undefined> {
  if (!isOwned(data)) return undefined;
  const [endpoint, token] = await Promise.all([readEndpoint(data), readApiToken(data)]);
  if (endpoint && token) return { url: endpoint.url, token };
  throw new FreeholdError('EXECUTOR_UNREACHABLE', `The process that owns ${data} is not listening yet.`);
}

/** A process that is frozen keeps its lock and its port, so only an answer shows that it lives. */
async function choose(addresses: Address[]): Promise<Address | undefined> {
  if (addresses.length <= 1) return addresses[0];
  const chosen = new AbortController();
  const { signal } = chosen;
  const probes = addresses.map(async (address, index): Promise<Address> => {
    await delay(index * PREFERENCE_MS, undefined, { signal });
    if (await answers(address, signal)) return { ...address, isOneOfMany: true };
    throw new Error('It does not answer.');
  });
  try {
    return await Promise.any(probes);
  } catch {
    throw new FreeholdError(
      'EXECUTOR_UNREACHABLE',
      `None of ${addresses.map(({ url }) => url).join(', ')} answers.`,
    );
  } finally {
    chosen.abort();
  }
}

async function answers({ url }: Address, signal: AbortSignal): Promise<boolean> {
  const { get } = await (url.startsWith('https:') ? import('node:https') : import('node:http'));
  return new Promise((resolve) => {
    const options = { signal, timeout: PROBE_DEADLINE_MS, agent: false };
    const request = get(`${url}/healthz`, options, (response) =>
      resolve(response.resume().statusCode === 200),
    );
    request.on('error', () => resolve(false)).on('timeout', () => request.destroy());
  });
}
