import { appendFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import type { Server } from 'node:tls';
import { Gauge } from 'prom-client';
import { Store } from '../../core/journal/store.ts';
import { didOf } from '../../core/keys/did.ts';
import { loadNodeKeys } from '../../core/keys/identity.ts';
import { messageOf } from '../../core/node/errors.ts';
import { PROXY_PREFIX } from '../../core/node/gateway-http.ts';
import { createServer, listen } from '../../core/node/http.ts';
import type { Node } from '../../core/node/node.ts';
import { Rounds } from '../../core/node/rounds.ts';
import { AuditLog } from './audit/audit-log.ts';
import { Decisions } from './audit/decisions.ts';
import { AUDIT_FOLDER } from './audit/format.ts';
import { serveRecentDecisions } from './audit/recent.ts';
import { Checkpoint } from './checks/checkpoint.ts';
import { Revocations } from './checks/revocations.ts';
import type { GatewayConfig } from './config.ts';
import { Effects } from './proxy/effects.ts';
import { proxy, type ProxyParts } from './proxy/proxy.ts';
import { Responses } from './proxy/responses.ts';
import { Throttle } from './proxy/throttle.ts';
import { MEGABYTE, Upstream } from './proxy/upstream.ts';
import { keepCertificateFresh, readKeyPair } from './tls.ts';

const OWN_REVOCATIONS = 'revoked.jsonl';
const CHORES_MS = 1000;
/** What the gateway's own work may add to an upstream's time: a large body, and several rounds with a slow witness. */
const OWN_PATIENCE_MS = 30_000;
const DRAIN_POLL_MS = 20;

/** Starts a gateway, which stops when the node closes. `env` is where credentials are looked up. */
export async function start(node: Node, config: GatewayConfig, env = process.env): Promise<{ url: string }> {
  const settings = config.gateway;
  const { tls_cert, tls_key } = settings;
  const { keyPair, storeKey } = await loadNodeKeys(node.data);
  const owners = [didOf(keyPair.publicKey), ...settings.owners];
  const upstreams = await openUpstreams(node, config, env);
  const names = [...upstreams.keys()];
  const timeoutMs = Math.ceil(
    1000 * Math.max(0, ...Object.values(settings.upstreams).map((each) => each.timeout_seconds)),
  );

  const window = {
    maxAgeMs: settings.keep_responses_seconds * 1000,
    maxBytes: settings.keep_responses_mb * MEGABYTE,
  };
  const responses = await Responses.open(await Store.open(node, storeKey), window);
  const audit = await AuditLog.open({
    folder: join(node.data.path, AUDIT_FOLDER),
    keyPair,
    health: node.health,
  });
  const decisions = new Decisions(node, audit, names);
  const chores = new Rounds(() =>
    Promise.all([responses.sweep(), decisions.summarise()]).then(
      () => undefined,
      (error: unknown) => node.log.debug({ reason: messageOf(error) }, 'Keeping the store failed.'),
    ),
  );
  const timer = setInterval(() => void chores.request(), CHORES_MS).unref();
  node.onClose(async () => {
    clearInterval(timer);
    await chores.request();
    await audit.close();
  });

  const list = settings.revocations ?? join(node.data.path, OWN_REVOCATIONS);
  if (!settings.revocations) await appendFile(list, '');
  const revocations = await Revocations.open(list, node);
  const checkpoint = new Checkpoint({
    ...node,
    keyPair,
    owners,
    revocations,
    upstreams: names,
    card: { proxies: true, patienceMs: timeoutMs + OWN_PATIENCE_MS },
    spoolDirectory: node.data.path,
    onRevoked: (chain, by) => decisions.revoked(chain, by),
  });
  serveRecentDecisions(checkpoint.customers, join(node.data.path, AUDIT_FOLDER));

  const server = createServer(
    node,
    () => revocations.problem,
    tls_cert && tls_key ? await readKeyPair(tls_cert, tls_key) : undefined,
  );
  if (tls_cert && tls_key)
    await keepCertificateFresh(server.server as unknown as Server, tls_cert, tls_key, node);
  const parts = { node, checkpoint, decisions, upstreams, effects: new Effects(responses) };
  // Taken over at the first hook, since Fastify would judge the body by its type, and the signature must come first.
  server.all(
    `${PROXY_PREFIX}*`,
    { onRequest: (request, reply) => proxy(parts, request, reply) },
    () => undefined,
  );
  await checkpoint.listenOn(server);
  node.onClose(async () => {
    // A call that is cut off here would have an unknown outcome.
    const isBusy = (): boolean => [...upstreams.values()].some(({ throttle }) => throttle.busy > 0);
    for (const untilMs = performance.now() + timeoutMs; isBusy() && performance.now() < untilMs;)
      await delay(DRAIN_POLL_MS);
    await checkpoint.close();
    await server.close();
  });
  const url = await listen(server, node, settings.host, settings.port);
  node.log.info({ url, upstreams: names }, 'The gateway is ready.');
  return { url };
}

async function openUpstreams(
  node: Node,
  { gateway, network }: GatewayConfig,
  env: NodeJS.ProcessEnv,
): Promise<ProxyParts['upstreams']> {
  const upstreams: ProxyParts['upstreams'] = new Map();
  for (const [name, settings] of Object.entries(gateway.upstreams)) {
    const upstream = await Upstream.open(name, settings, { ...node, env, network });
    node.onClose(() => upstream.close());
    upstreams.set(name, { upstream, throttle: new Throttle(settings) });
  }
  new Gauge({
    name: 'freehold_gateway_requests_in_flight',
    help: 'Granted requests that have not been answered, by upstream.',
    labelNames: ['upstream'],
    registers: [node.metrics],
    collect(): void {
      for (const [upstream, { throttle }] of upstreams) this.set({ upstream }, throttle.busy);
    },
  });
  return upstreams;
}
