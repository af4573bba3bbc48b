import type { FastifyInstance } from 'fastify';
import { z } from 'zod';
import { contractsCalled } from '../../core/coordination/custody/contracts.ts';
import {
  describeOffer,
  type Invoice,
  invoiceOf,
  type OfferSheet,
} from '../../core/coordination/custody/documents.ts';
import { addContractRoutes } from '../../core/coordination/custody/routes.ts';
import { addBackupRoute } from '../../core/journal/backup/snapshot.ts';
import type { Store } from '../../core/journal/store.ts';
import type { NodeKeys } from '../../core/keys/identity.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { authorize, jsonBody, validate } from '../../core/node/http.ts';
import type { Node } from '../../core/node/node.ts';
import { periodAt, signNotice } from '../../core/protocol/custody/contract.ts';
import type { Accounts } from './accounts.ts';
import type { Book } from './book.ts';
import type { Sales } from './sales.ts';
import type { Vaults } from './vaults.ts';

/** For a notice to reach the witnesses within the period in which it is given. */
const DELIVERY_MS = 60_000;

export type Quote = OfferSheet & { freeBytes: number };

export interface RouteParts {
  node: Node;
  store: Store;
  keys: NodeKeys;
  book: Book;
  vaults: Vaults;
  sales: Sales;
  accounts: Accounts;
}

export function addRoutes(server: FastifyInstance, parts: RouteParts): void {
  const { node, store, keys, book, vaults, sales, accounts } = parts;
  server.get('/v1/offer', (): Quote => ({
    ...describeOffer(sales.offer.offer),
    freeBytes: sales.freeBytes(),
  }));

  async function invoiceNumbered(number: number): Promise<Invoice> {
    const demand = await accounts.demandNumbered(number);
    const file = book.get(demand.signed.bill.contract);
    return invoiceOf({ rosters: book.chainOf(file.circle), file, demand });
  }

  void server.register((api, _options, done) => {
    api.addHook('onRequest', (request, _reply, next) => {
      authorize(request, [node.apiToken]);
      next();
    });
    addBackupRoute(api, store);
    addContractRoutes(api, {
      all: () => Promise.resolve(book.all),
      get: (id) => book.get(id),
      chainOf: ({ circle }) => book.chainOf(circle),
      inquire: (contract) => accounts.collect(contract),
      problemOf: (contract) => vaults.problemOf(contract),
      pay: (contract, number, reference) => accounts.acknowledge(contract, number, reference),
      async end(contract) {
        const deliveredAtMs = Date.now() + Math.min(DELIVERY_MS, contract.offer.periodMs / 2);
        const periods = Math.max(0, periodAt(contract, deliveredAtMs) + 2);
        await book.note(contract.hash, signNotice(contract, periods, keys.keyPair));
      },
    });

    // With nothing new to bill it shows the last invoice, so that a repeated request issues none.
    api.post('/v1/invoices', async (request): Promise<{ invoice: Invoice; isNew: boolean }> => {
      const { contract: name } = jsonBody(
        z.strictObject({ contract: z.string().max(64).optional() }),
        request,
      );
      const wanted = name === undefined ? book.all : contractsCalled(name, book.all);
      for (const contract of wanted.toSorted((a, b) => a.startMs - b.startMs)) {
        const issued = await accounts.issue(contract);
        if (issued) return { invoice: await invoiceNumbered(issued.signed.bill.number), isNew: true };
      }
      const last = await accounts.lastNumberAmong(wanted);
      if (last) return { invoice: await invoiceNumbered(last), isNew: false };
      throw new FreeholdError(
        'NOTHING_TO_BILL',
        'There is no receipt yet. The witnesses give one at the end of each period.',
      );
    });
    api.get('/v1/invoices/:number', ({ params }) =>
      invoiceNumbered(validate(z.object({ number: z.coerce.number().int().min(1) }), params).number),
    );
    api.all('/v1/*', () => {
      throw new FreeholdError(
        'ROUTE_NOT_FOUND',
        `${node.name} is a blind peer, which cannot read runs or audit itself. Ask an executor.`,
      );
    });
    done();
  });
}
