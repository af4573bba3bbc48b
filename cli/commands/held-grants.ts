// The circle's side of a grant.
import { readPasted } from '../../core/node/user-text.ts';
import type { GrantReport } from '../../roles/executor/gateways/grants.ts';
import { Client, type ClientOptions } from '../client.ts';
import { print, table } from '../output.ts';

function describe({ name, id, owner, allow, runs, expiresAt, gateways }: GrantReport): string[] {
  return table([
    ['Name', name],
    ['Grant', id],
    ['Owner', owner],
    ['Allows', allow.join(', ') + (runs.length > 0 ? `, only for ${runs.join(', ')}` : '')],
    ['Expires', expiresAt],
    ...gateways.map(({ url, problem }) => [
      'Gateway',
      `${url}  ${problem ? `not linked: ${problem}` : 'linked'}`,
    ]),
  ]);
}

export async function use(
  given: string,
  options: ClientOptions & { as?: string; replace?: boolean },
): Promise<void> {
  const body = { grant: await readPasted(given), as: options.as, replace: options.replace };
  const report = await new Client(options).call<GrantReport>('/v1/grants', { body });
  print(options, report, () => [
    ...describe(report),
    '',
    `Steps can now call gateway('${report.name}').fetch().`,
  ]);
}

export async function list(options: ClientOptions): Promise<void> {
  const listed = await new Client(options).call<{ grants: GrantReport[] }>('/v1/grants');
  print(options, listed, () =>
    listed.grants.length > 0
      ? listed.grants.flatMap((grant) => ['', ...describe(grant)]).slice(1)
      : ['The circle has no grants. Add one with `freehold gateway use`.'],
  );
}

export async function drop(name: string, options: ClientOptions): Promise<void> {
  const path = `/v1/grants/${encodeURIComponent(name)}`;
  const report = await new Client(options).call<{ dropped: GrantReport[] }>(path, { method: 'DELETE' });
  print(options, report, () =>
    report.dropped.map((grant) => `Dropped ${grant.id}, a grant for ${grant.name}.`),
  );
}
