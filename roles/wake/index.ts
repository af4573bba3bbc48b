import { loadNodeKeys } from '../../core/keys/identity.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { createServer, listen } from '../../core/node/http.ts';
import type { Node } from '../../core/node/node.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { Accounts } from './accounts.ts';
import type { WakeConfig } from './config.ts';
import { CustomerList } from './customer-list.ts';
import { WakeMetrics } from './metrics.ts';
import { ReceiptBook } from './receipt-book.ts';
import { addRoutes } from './routes.ts';
import { dnsResolver, type Resolver, WebhookTargets } from './webhook-targets.ts';

export interface WakeService {
  url: string;
  /** The public key that a customer may pin. */
  key: string;
}

/** Starts a wake service, which stops when the node closes. It knows no customer until one dials it. */
export async function start(
  node: Node,
  { network, wake: settings }: WakeConfig,
  resolver: Resolver = dnsResolver(),
): Promise<WakeService> {
  if (network !== 'public' && settings.webhook_networks.includes('public'))
    throw new FreeholdError(
      'CONFIG_INVALID',
      'wake.webhook_networks has "public", which needs network = "public".',
    );
  const [{ keyPair }, list] = await Promise.all([
    loadNodeKeys(node.data),
    CustomerList.open(settings, node.log),
  ]);
  const metrics = new WakeMetrics(node.metrics, () => accounts.all);
  const book = new ReceiptBook(node, metrics);
  node.onClose(() => book.close());
  const targets = new WebhookTargets(network, settings.webhook_networks, resolver);
  const vendor = { log: node.log, metrics, book, targets };
  const accounts: Accounts = new Accounts({
    node,
    keyPair,
    vendor,
    list,
    maxCustomers: settings.max_customers,
  });

  const server = createServer(node);
  await accounts.customers.listenOn(server);
  addRoutes(server, { node, accounts, book, list });
  node.onClose(() => server.close());
  node.onClose(() => accounts.close());
  const url = await listen(server, node, settings.host, settings.port);
  node.log.info({ url, data: node.data.path }, 'The wake service is ready.');
  return { url, key: toHex(keyPair.publicKey) };
}
