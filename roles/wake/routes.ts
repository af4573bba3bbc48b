import type { FastifyInstance } from 'fastify';
import { z } from 'zod';
import { dateOfDay } from '../../core/node/clock.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { authorize, validate } from '../../core/node/http.ts';
import type { Node } from '../../core/node/node.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { MAX_DATE_MS } from '../../core/node/dates.ts';
import { dayOf } from '../../core/protocol/timer.ts';
import { type Accounts, notListed } from './accounts.ts';
import type { CustomerList } from './customer-list.ts';
import type { ReceiptBook } from './receipt-book.ts';
import { csvOf, statementOf, usageOf } from './statement.ts';

export interface CustomerReport {
  circle: string;
  label: string;
  /** The name under which it hired this service. */
  service: string;
  expiresAt: string | null;
  executors: number;
  witnesses: number;
  wakesPerSecond: number;
  pending: number;
  backlog: number;
  nextDueAt: string | null;
  problem: string | null;
}

export interface RouteParts {
  node: Node;
  accounts: Accounts;
  book: ReceiptBook;
  list: CustomerList;
}

const date = z.iso.date('Write a date as 2026-12-31');
const statementQuery = z
  .strictObject({
    /** A circle's id, or the start of one. */
    customer: z
      .string()
      .regex(/^[0-9a-f]{1,64}$/i, "Give a circle's id, or its start")
      .optional(),
    from: date.optional(),
    to: date.optional(),
    format: z.enum(['json', 'csv']).default('json'),
  })
  .transform(({ to = dateOfDay(dayOf(Date.now())), from = `${to.slice(0, -2)}01`, ...rest }) => ({
    ...rest,
    from,
    to,
  }))
  .refine(({ from, to }) => from <= to, { path: ['from'], message: 'The period ends before it begins' });

/** Customers choose these times, and may choose one that no date can hold. */
const timeOf = (atMs = Infinity): string | null =>
  atMs <= MAX_DATE_MS ? new Date(atMs).toISOString() : null;

export function addRoutes(server: FastifyInstance, { node, accounts, book, list }: RouteParts): void {
  server.get('/v1/customers', (request): { customers: CustomerReport[] } => {
    authorize(request, [node.apiToken]);
    const open = new Map(accounts.all.map((account) => [account.contract.customer, account]));
    const customers = accounts.customers.all.map((customer): CustomerReport => {
      const [circle, account, [engagement]] = [toHex(customer.id), open.get(customer), customer.engagements];
      const { label = '', wakesPerSecond = 0 } = list.termsFor(circle) ?? {};
      return {
        circle,
        label,
        service: engagement?.name ?? '',
        expiresAt: timeOf(engagement?.expiresAtMs),
        executors: customer.linkedIn('executor').length,
        witnesses: customer.linkedIn('witness').length,
        wakesPerSecond,
        pending: account?.pending ?? 0,
        backlog: account?.backlog ?? 0,
        nextDueAt: timeOf(account?.nextDueAtMs),
        problem: account ? account.contract.problem : notListed(circle),
      };
    });
    return { customers: customers.sort((a, b) => a.circle.localeCompare(b.circle)) };
  });

  server.get('/v1/statement', async (request, reply) => {
    authorize(request, [node.apiToken]);
    const { customer, from, to, format } = validate(statementQuery, request.query);
    const isAsked = (circle: string): boolean => circle.startsWith(customer?.toLowerCase() ?? '');
    const current = accounts.all.filter(({ contract }) => isAsked(contract.circle));
    await Promise.all(current.map((account) => account.collectReceipts()));
    const served = current.map(({ contract }) => contract.circle);
    const circles = [...new Set([...(await book.circles()).filter(isAsked), ...served])].sort();
    if (customer && circles.length !== 1)
      throw new FreeholdError(
        'CUSTOMER_NOT_FOUND',
        `${circles.length} customers have an id that begins with ${customer}. \`freehold wake customers\` lists them.`,
      );

    const usages = [];
    for (const circle of circles) {
      const usage = usageOf(circle, list.termsFor(circle)?.label ?? '', await book.read(circle, from, to));
      if (customer || usage.lines.length > 0 || served.includes(circle)) usages.push(usage);
    }
    const statement = statementOf(from, to, usages);
    return format === 'csv' ? reply.type('text/csv; charset=utf-8').send(csvOf(statement)) : statement;
  });

  server.all('/v1/*', () => {
    throw new FreeholdError(
      'ROUTE_NOT_FOUND',
      `${node.name} is a wake service, which knows no runs. Ask an executor.`,
    );
  });
}
