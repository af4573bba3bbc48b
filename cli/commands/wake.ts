import { pipeline } from 'node:stream/promises';
import type { WakesReport } from '../../core/coordination/wake/comparison.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { parseJson, readText } from '../../core/node/user-text.ts';
import type { Figures } from '../../core/protocol/wake-receipt.ts';
import type { Hired } from '../../roles/executor/api/wake-routes.ts';
import type { CustomerReport } from '../../roles/wake/routes.ts';
import type { Statement } from '../../roles/wake/statement.ts';
import { Client, type ClientOptions } from '../client.ts';
import { type CommonOptions, print, problemsOf, table } from '../output.ts';
import { readCa, vendorDirectory } from '../vendor-address.ts';
import type { ServeOptions } from './serve.ts';

const MAX_STATEMENT_BYTES = 256 * 1024 * 1024;
const FIGURES = ['DELIVERED', 'FIRSTS', 'MISSED', 'P50', 'P90', 'P99', 'MAX'];

function cellsOf({ delivered, firsts, missed, latenessMs: { p50, p90, p99, max } }: Figures): string[] {
  return [
    ...[delivered, firsts, missed].map(String),
    ...[p50, p90, p99, max].map((ms) => (ms === null ? '-' : `${ms} ms`)),
  ];
}

const vendorAt = (options: ClientOptions): Client =>
  new Client(
    { ...options, data: vendorDirectory(options, 'wake', 'wake-1') ?? options.data },
    'wake service',
  );

export async function serveWake(options: ServeOptions): Promise<void> {
  const { configFor, serve } = await import('./serve.ts');
  const config = await configFor('wake', options);
  const { start } = await import('../../roles/wake/index.ts');
  await serve('wake', config, options, async (node) => {
    const { url, key } = await start(node, config);
    return {
      url,
      describe: () => [
        ['Key', key],
        ['Hire it with', `freehold wake hire NAME ${url}`],
      ],
    };
  });
}

export async function hire(
  name: string,
  url: string,
  options: ClientOptions & { webhook?: string; key?: string; ca?: string; expires: number },
): Promise<void> {
  const { webhook, key, expires } = options;
  const ca = await readCa(options.ca);
  const body = { name, url, webhook, key, ca, expires_in_seconds: expires / 1000 };
  const hired = await new Client(options).call<Hired>('/v1/wakes', { body });
  print(options, hired, () => [
    `${hired.name} is hired at ${hired.url} until ${hired.expiresAt}.`,
    ...(hired.webhook ? [`Its calls to your webhook are signed with ${hired.webhook.secret}`] : []),
    ...problemsOf([['It cannot do all that you ask', hired.problem]]),
  ]);
}

export async function fire(name: string, options: ClientOptions): Promise<void> {
  const fired = await new Client(options).call(`/v1/wakes/${encodeURIComponent(name)}`, { method: 'DELETE' });
  print(options, fired, () => [`${name} is fired.`]);
}

export async function wakes(options: ClientOptions & { days: number }): Promise<void> {
  const report = await new Client(options).call<WakesReport>('/v1/wakes', { query: { days: options.days } });
  const { since, services, uncounted } = report;
  print(options, report, () =>
    services.length === 0
      ? ['No wake service is hired. Hire one with `freehold wake hire NAME URL`.']
      : [
          `Wakes since ${since}, and their lateness:`,
          '',
          ...table([
            ['NAME', 'STATE', ...FIGURES, 'URL'],
            ...services.map((each) => [each.name, each.state, ...cellsOf(each), each.url]),
          ]),
          ...problemsOf([
            ...services.map(({ name, problem }): [string, string | null] => [name, problem]),
            ...uncounted.map((name): [string, string] => [
              name,
              'It did not answer, so its wakes are not counted.',
            ]),
          ]),
        ],
  );
}

export async function customers(options: ClientOptions): Promise<void> {
  const answer = await vendorAt(options).call<{ customers: CustomerReport[] }>('/v1/customers');
  const rows = answer.customers.map((each) => [
    each.circle.slice(0, 16),
    ...[each.executors, each.witnesses, each.wakesPerSecond, each.pending, each.backlog].map(String),
    each.nextDueAt ?? '-',
    each.label,
  ]);
  print(options, answer, () =>
    rows.length === 0
      ? ['No circle has hired this service.']
      : [
          ...table([
            ['CUSTOMER', 'EXECUTORS', 'WITNESSES', 'QUOTA', 'PENDING', 'BACKLOG', 'NEXT DUE', 'LABEL'],
            ...rows,
          ]),
          ...problemsOf(answer.customers.map(({ circle, problem }) => [circle.slice(0, 16), problem])),
        ],
  );
}

const linesOf = (statement: Statement): string[] => [
  `Wakes from ${statement.from} to ${statement.to}, as the customers countersigned them:`,
  '',
  ...table([
    ['CUSTOMER', ...FIGURES, 'LABEL'],
    ...statement.customers.map((each) => [each.circle.slice(0, 16), ...cellsOf(each), each.label]),
  ]),
];

export async function statement(
  customer: string | undefined,
  options: ClientOptions & { from?: string; to?: string; csv?: boolean },
): Promise<void> {
  if (options.csv && options.json) throw new FreeholdError('USAGE', 'Choose one of --csv and --json.');
  const client = vendorAt(options);
  const query = { customer, from: options.from, to: options.to };
  if (options.csv) {
    const csv = await client.open('/v1/statement', { query: { ...query, format: 'csv' } });
    return pipeline(csv, process.stdout, { end: false });
  }
  const found = await client.call<Statement>('/v1/statement', { query });
  print(options, found, () => linesOf(found));
}

export async function verify(file: string, options: CommonOptions): Promise<void> {
  const { verifyStatement } = await import('../../roles/wake/statement.ts');
  const checked = verifyStatement(parseJson(await readText(file, MAX_STATEMENT_BYTES), file));
  const totals = checked.customers.map(({ circle, delivered, firsts, woke, missed, latenessMs, lines }) => ({
    circle,
    urls: [...new Set(lines.map(({ url }) => url))],
    delivered,
    firsts,
    woke,
    missed,
    latenessMs,
  }));
  print(options, { valid: true, from: checked.from, to: checked.to, customers: totals }, () => [
    ...linesOf(checked),
    '',
    `Every figure is backed by a receipt, made out to ${[...new Set(totals.flatMap(({ urls }) => urls))].join(', ') || 'nobody'}.`,
  ]);
}
