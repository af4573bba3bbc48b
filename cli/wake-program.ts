import { Option } from '@commander-js/extra-typings';
import { UNIT_MS } from '../core/node/duration.ts';
import { duration, type Grammar, integer } from './grammar.ts';

const wake = (): Promise<typeof import('./commands/wake.ts')> => import('./commands/wake.ts');

export function declareWakeCommands({ command, client, server }: Grammar): void {
  server('wake', 'Run a wake service, which keeps time for the circles that hire it', '--port 7240').action(
    async (options) => (await wake()).serveWake(options),
  );

  client('wake hire', 'Hire a wake service, or renew its hire', 'acme https://wake.acme.example')
    .argument('<name>', 'what to call it')
    .argument('<origin>', 'the URL of the service')
    .option('--webhook <url>', 'what it calls to have an executor started')
    .option('--key <key>', 'the public key, in hex, that the service must have')
    .option('--ca <file>', "the certificates to trust for its URL, in place of the system's")
    .addOption(
      new Option('--expires <time>', 'how long it is hired for')
        .argParser(duration)
        .default(365 * UNIT_MS.d, '365d'),
    )
    .action(async (name, origin, options) => (await wake()).hire(name, origin, options));
  client('wake fire', 'End the hire of a wake service', 'acme')
    .argument('<name>', 'the name that it was hired under')
    .action(async (name, options) => (await wake()).fire(name, options));
  client('wakes', 'Compare the wake services by what the executors countersigned', '--days 7')
    .option('--days <count>', 'how many days to count, today included', integer(1, 400), 30)
    .action(async (options) => (await wake()).wakes(options));

  client('wake customers', "List a wake service's customers, and their problems", '').action(
    async (options) => (await wake()).customers(options),
  );
  client(
    'wake statement',
    'Print what a wake service has delivered, with its receipts',
    '--from 2026-12-01 --csv',
  )
    .argument('[customer]', "a circle's id, or the start of it (default: every customer)")
    .option('--from <date>', 'the first day, in UTC (default: the first of the month)')
    .option('--to <date>', 'the last day (default: today)')
    .option('--csv', 'print CSV, with a row for each receipt')
    .action(async (customer, options) => (await wake()).statement(customer, options));
  command('wake verify', "Check a wake service's statement offline", 'statement.json')
    .argument('<file>', 'what `wake statement --json` printed')
    .action(async (file, options) => (await wake()).verify(file, options));
}
