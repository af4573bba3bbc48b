import { resolve } from 'node:path';
import { createInvite, offerIn, type Wanted } from '../../core/keys/membership.ts';
import { CONFIG_FILE, loadConfig } from '../../core/node/config.ts';
import { dataPath, isOwned } from '../../core/node/data-directory.ts';
import { isoOf } from '../../core/node/dates.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { formatHostPort } from '../../core/node/network.ts';
import { readPasted } from '../../core/node/user-text.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import type { Role } from '../../core/protocol/roster.ts';
import { type Config, configFile } from '../../sdk/config.ts';
import { type Enrolled, foundCircle, joinCircle, readEnrolled } from '../enrolment.ts';
import { type CommonOptions, print, table } from '../output.ts';

type Options = CommonOptions & {
  config?: string;
  name?: string;
  party?: string;
  bootstrap?: string;
  liveness?: string;
};
export type InviteOptions = Options & { expires: number; structureOnly?: boolean };

export function configFor({ config, name, bootstrap, liveness }: Options): Promise<Config> {
  const flags = {
    name: { flag: '--name', value: name },
    liveness: { flag: '--liveness', value: liveness },
    'swarm.bootstrap': { flag: '--bootstrap', value: bootstrap },
  };
  return loadConfig(configFile, { file: config, search: [CONFIG_FILE], env: process.env, flags });
}

export async function init(options: Options): Promise<void> {
  const data = dataPath(options.data, process.env);
  const { name, liveness, swarm } = await configFor(options);
  const bootstrap = swarm.bootstrap.length > 0 ? swarm.bootstrap : undefined;
  describe(options, data, await foundCircle(data, { name, party: options.party, liveness, bootstrap }), [
    '',
    `${isOwned(data) ? 'Restart its executor' : 'Run `freehold executor`'}, and add members with \`freehold invite\`.`,
  ]);
}

export async function invite(role: Role, options: InviteOptions): Promise<void> {
  printInvite(
    await inviteFrom(await readEnrolled(dataPath(options.data, process.env)), { role }, options),
    options,
  );
}

export async function inviteFrom(
  { keys, membership }: Enrolled,
  { role, replaces }: Pick<Wanted, 'role' | 'replaces'>,
  options: InviteOptions,
): Promise<string> {
  if (options.structureOnly && role !== 'indexer')
    throw new FreeholdError('USAGE', '--structure-only is for an indexer.');
  const reach = options.structureOnly ? 'structure' : 'payloads';
  const { network, swarm } = await configFor(options);
  const bootstrap = swarm.bootstrap.length > 0 ? swarm.bootstrap : membership.bootstrap;
  if (bootstrap.length === 0 && network !== 'public') {
    throw new FreeholdError(
      'CONFIG_INVALID',
      'The circle has no bootstrap node at which a newcomer could find it. Run `freehold bootstrap`, and then `freehold init --bootstrap HOST:PORT`.',
    );
  }
  const wanted: Wanted = {
    role,
    expiresAtMs: Date.now() + options.expires,
    reach,
    party: options.party,
    replaces,
  };
  return createInvite(keys, { ...membership, bootstrap }, wanted);
}

export function printInvite(line: string, options: CommonOptions, more: object = {}): void {
  const { role, party, expiresAtMs, isStructureOnly } = offerIn(line);
  const expiresAt = isoOf(expiresAtMs);
  print(options, { invite: line, role, party, expiresAt, ...more }, () => [line]);
  const secrecy = {
    executor: 'It holds the keys to every run',
    witness: 'It lets its holder reach the swarm',
    indexer: `It holds the key to the ${isStructureOnly ? 'structure' : 'payloads'} of every run`,
  }[role];
  if (!options.json)
    console.error(`This admits one ${role} until ${expiresAt}. ${secrecy}, so send it privately.`);
}

export async function join(given: string, options: Options): Promise<void> {
  const data = dataPath(options.data, process.env);
  const line = await readPasted(given);
  const enrolled = await joinCircle(data, line, (await configFor(options)).name, options.party);
  describe(options, data, enrolled, [
    '',
    `Run \`freehold ${enrolled.membership.role}\` before the invite expires, and the circle admits it.`,
  ]);
}

export async function id(options: CommonOptions): Promise<void> {
  const data = dataPath(options.data, process.env);
  describe(options, data, await readEnrolled(data), []);
}

function describe(
  options: CommonOptions,
  data: string,
  { keys, membership }: Enrolled,
  advice: string[],
): void {
  const { name, role, party, liveness } = membership;
  const [key, circle] = [toHex(keys.keyPair.publicKey), toHex(membership.circle)];
  const bootstrap = membership.bootstrap.map(formatHostPort);
  print(options, { name, role, party, key, circle, bootstrap, liveness, data: resolve(data) }, () => [
    ...table([
      ['Name', name],
      ['Role', role],
      ['Party', party],
      ['Key', key],
      ['Circle', circle],
      ['Bootstrap', bootstrap.join(', ') || 'none'],
      ['Timing', liveness],
    ]),
    ...advice,
  ]);
}
