import { Customers } from '../../core/coordination/vendors/customers.ts';
import { Store } from '../../core/journal/store.ts';
import { loadNodeKeys } from '../../core/keys/identity.ts';
import { createServer, listen } from '../../core/node/http.ts';
import type { Node } from '../../core/node/node.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { hashEngagement } from '../../core/protocol/engagement.ts';
import { Accounts } from './accounts.ts';
import type { BestEffort } from './best-effort.ts';
import { Book } from './book.ts';
import { openChannel } from './channel.ts';
import type { BlindpeerConfig } from './config.ts';
import { addRoutes } from './routes.ts';
import { Sales } from './sales.ts';
import { Vaults } from './vaults.ts';

export interface Custodian {
  url: string;
  key: string;
  vaults: Vaults;
  /** Undefined if it has no room for that tier, or no DHT on which to be found. */
  bestEffort: BestEffort | undefined;
}

/** Starts a blind peer, which stops when the node closes. */
export async function start(node: Node, config: BlindpeerConfig): Promise<Custodian> {
  const settings = config.blindpeer;
  const keys = await loadNodeKeys(node.data);
  const store = await Store.open(node, keys.storeKey);
  const book = await Book.open(store);
  const customers = new Customers({
    ...node,
    keyPair: keys.keyPair,
    role: 'blindpeer',
    admit(engagement, customer) {
      const { circle } = book.get(hashEngagement(engagement));
      customer.adopt(book.reconcile(circle, customer.rosters));
    },
  });
  node.onClose(() => customers.close());
  const vaults = await Vaults.open({
    node,
    store,
    book,
    keyPair: keys.keyPair,
    graceMs: config.blindpeer.expiry_grace_seconds * 1000,
    customerOf: (circle) => customers.get(circle),
  });
  customers.on('arrival', (customer) => customer.on('change', () => vaults.review(toHex(customer.id))));

  const base = { node, store, keys, settings, book, customers, vaults };
  const parts = { ...base, sales: new Sales(base), accounts: await Accounts.open(base) };
  openChannel(parts);
  const server = createServer(node);
  await customers.listenOn(server);
  addRoutes(server, parts);
  node.onClose(() => server.close());

  const hasDht = config.network === 'public' || config.swarm.bootstrap.length > 0;
  const bestEffort =
    hasDht && settings.best_effort_mb > 0
      ? await (await import('./best-effort.ts')).startBestEffort(node, keys, config)
      : undefined;
  const url = await listen(server, node, settings.host, settings.port);
  node.log.info({ url, data: node.data.path }, 'The blind peer is ready.');
  return { url, key: toHex(keys.keyPair.publicKey), vaults, bestEffort };
}
