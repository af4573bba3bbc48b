import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { setFlagsFromString } from 'node:v8';
import { readMembership } from '../../core/keys/membership.ts';
import { dataPath } from '../../core/node/data-directory.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { type Address, locate } from '../../core/node/locate.ts';
import { type ClientOptions, targetOf } from '../client.ts';
import { print } from '../output.ts';
import { until, whenAskedToStop } from '../stopping.ts';
import { configFor, serve, type ServeOptions } from './serve.ts';

export const signInLink = ({ url, token }: Address): string => `${url}/?token=${token}`;

export async function indexer(options: ServeOptions): Promise<void> {
  const config = await configFor('indexer', options);
  // On a machine with much memory, V8 would let a rebuild's garbage grow to several times what is alive.
  setFlagsFromString('--heap-growing-percent=50');
  const { start } = await import('../../roles/indexer/index.ts');
  await serve('indexer', config, options, async (node) => {
    const { url } = await start(node, config, { reindex: options.reindex });
    // What a service prints ends up in a log, so the token stays out of it.
    return {
      url,
      dashboard: () => `${url}/`,
      describe: () => [['Sign in', 'with the link from `freehold dashboard`']],
    };
  });
}

/** The running indexer of a directory: its owner, or the one that `dev` keeps within it. */
export async function indexerIn(data: string): Promise<Address> {
  const isOne = (await readMembership(data))?.role === 'indexer';
  const within = (await readdir(data).catch((): string[] => [])).filter((name) =>
    /^indexer(-\d+)?$/.test(name),
  );
  for (const path of isOne ? [data] : within.map((name) => join(data, name))) {
    const address = await locate({ data: path });
    if (address) return address;
  }
  throw new FreeholdError(
    'NO_INDEXER',
    `No indexer is running on ${data}. Start one with \`freehold dev\` or \`freehold indexer\`, or name one with --data or --url.`,
  );
}

export async function dashboard(options: ClientOptions & { port: number }): Promise<void> {
  if (options.url === undefined) {
    const link = signInLink(await indexerIn(dataPath(options.data, process.env)));
    return print(options, { dashboard: link }, () => [link]);
  }
  const target = targetOf(options);
  // Otherwise the token of some local node would be sent to a stranger.
  if (!target.token) throw new FreeholdError('UNAUTHORIZED', "Set FREEHOLD_TOKEN to the indexer's token.");
  const remote = (await locate(target)) as Address;
  const { startRelay } = await import('../../roles/indexer/api/relay.ts');
  const relay = await startRelay(remote, options.port);
  const stopping = whenAskedToStop();
  print(options, { dashboard: signInLink(relay) }, () => [
    `Your own copy of the page, with the data of ${remote.url}. Press Ctrl-C to stop.`,
    signInLink(relay),
  ]);
  await until(stopping);
  await relay.close();
}
