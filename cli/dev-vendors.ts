// The vendors that `dev` runs beside its circle, and how the circle engages each.
import type { ContractReport } from '../core/coordination/custody/report.ts';
import type { CircleStatus } from '../core/coordination/status.ts';
import { formatGrant } from '../core/keys/grant.ts';
import type { Node } from '../core/node/node.ts';
import { toHex } from '../core/protocol/bytes.ts';
import type { VendorRole } from '../core/protocol/engagement.ts';
import { secretVariables } from '../roles/gateway/config.ts';
import { readCertificates } from '../roles/gateway/tls.ts';
import type { Config } from '../sdk/config.ts';
import type { Client } from './client.ts';
import type { Process } from './commands/serve.ts';
import { keysIn } from './enrolment.ts';

/** `dev` engages them anew at each start. */
const ENGAGED_MS = 365 * 24 * 3_600_000;

export interface DevVendor {
  role: VendorRole;
  /** Its processes in a cluster. In one process there is one, named by its role. */
  names: string[];
  start(node: Node, config: Config, env: NodeJS.ProcessEnv): Promise<{ url: string }>;
  engage(vendor: Process, circle: Client, config: Config): Promise<void>;
}

export const DEV_VENDORS: DevVendor[] = [
  {
    role: 'gateway',
    names: ['gateway'],
    start: async (...given) => (await import('../roles/gateway/index.ts')).start(...given),
    engage: grantEverything,
  },
  {
    role: 'wake',
    names: ['wake-1', 'wake-2'],
    start: async (node, config) => (await import('../roles/wake/index.ts')).start(node, config),
    engage: ({ name, url }, circle) => circle.call('/v1/wakes', { body: { name, url } }),
  },
  {
    role: 'blindpeer',
    names: ['blindpeer'],
    start: async (node, config) => (await import('../roles/blindpeer/index.ts')).start(node, config),
    engage: hireForTheCircle,
  },
];

export async function engageVendors(processes: Process[], circle: Client, config: Config): Promise<void> {
  for (const each of processes)
    await DEV_VENDORS.find(({ role }) => role === each.role)?.engage(each, circle, config);
}

/** Steps must not find in their own environment what only the gateway should have. Returns it as it was. */
export function withdrawSecrets(config: Config): NodeJS.ProcessEnv {
  const whole = { ...process.env };
  for (const [, variable] of secretVariables(config.gateway)) Reflect.deleteProperty(process.env, variable);
  return whole;
}

/** The gateway's own rules still apply, so this grants just what the config allows. */
async function grantEverything({ data, url }: Process, circle: Client, { gateway }: Config): Promise<void> {
  const { delegate } = await import('../core/keys/ucan.ts');
  const { keyPair } = await keysIn(data);
  for (const upstream of Object.keys(gateway.upstreams)) {
    const chain = await delegate(keyPair, {
      audience: (await circle.call<CircleStatus>('/v1/status')).did,
      scopes: [{ upstream, rule: { method: '*', segments: ['**'] } }],
      expiresAtMs: Date.now() + ENGAGED_MS,
    });
    const ca = gateway.tls_cert ? await readCertificates(gateway.tls_cert) : null;
    await circle.call('/v1/grants', {
      body: { grant: formatGrant({ chain, urls: [url], ca }), replace: true },
    });
  }
}

/** A circle of one has no witness to audit a custodian. One that is hired already is left as it is. */
async function hireForTheCircle({ name, url, data }: Process, circle: Client): Promise<void> {
  if ((await circle.call<CircleStatus>('/v1/status')).quorum.witnesses === 0) return;
  const [{ keyPair }, { contracts }] = await Promise.all([
    keysIn(data),
    circle.call<{ contracts: ContractReport[] }>('/v1/custody'),
  ]);
  const live = contracts.filter(({ state }) => state !== 'ended');
  const ours = live.filter(
    ({ offer, subject }) => offer.custodian === toHex(keyPair.publicKey) && subject === 'circle',
  );
  if (ours.some((each) => each.url === url)) return;
  // A blind peer that has lost its directory is another custodian, and the old contract would run on beside the new.
  const orphans = live.filter(
    (each) => each.name.startsWith(name) && !ours.includes(each) && each.subject === 'circle',
  );
  for (const { id } of orphans) await circle.call(`/v1/custody/${id}`, { method: 'DELETE' });
  const free = orphans.length > 0 ? `${name}-${contracts.length + 1}` : name;
  await circle.call('/v1/custody', { body: { name: ours[0]?.name ?? free, url } });
}
