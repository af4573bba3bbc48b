import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { Address } from '../core/coordination/vendors/visit.ts';
import { dataPath } from '../core/node/data-directory.ts';
import { FreeholdError } from '../core/node/errors.ts';
import { type Network, parseOrigin } from '../core/node/network.ts';
import { readText } from '../core/node/user-text.ts';
import { MAX_CA_BYTES } from '../core/protocol/engagement.ts';
import type { CommonOptions } from './output.ts';

/** `dev` keeps each vendor in a directory within its own, under one of these names. */
export function vendorDirectory(options: CommonOptions, ...names: string[]): string | undefined {
  const root = dataPath(options.data, process.env);
  return names.map((name) => join(root, name)).find((path) => existsSync(join(path, 'keys')));
}

export const gatewayDirectory = (options: CommonOptions): string =>
  vendorDirectory(options, 'gateway') ?? dataPath(options.data, process.env);

export const readCa = async (file: string | undefined): Promise<string | undefined> =>
  file === undefined ? undefined : readText(file, MAX_CA_BYTES);

export async function addressOf(
  given: string,
  caFile: string | undefined,
  network: Network,
): Promise<Address> {
  const url = parseOrigin(given);
  if (!url)
    throw new FreeholdError(
      'USAGE',
      "Write a custodian's URL as https://HOST or http://HOST:PORT, with no path.",
    );
  return { url, ca: (await readCa(caFile)) ?? null, network };
}
