import { InvalidArgumentError, Option } from '@commander-js/extra-typings';
import { duration, type Grammar, integer, runId } from './grammar.ts';

const custody = (): Promise<typeof import('./commands/custody.ts')> => import('./commands/custody.ts');
const billing = (): Promise<typeof import('./commands/billing.ts')> => import('./commands/billing.ts');

function size(text: string): number {
  const [, count, unit = ''] = /^([1-9]\d{0,5}) ?([KMGT])i?B$/i.exec(text) ?? [];
  const bytes = Number(count) * 1024 ** ('KMGT'.indexOf(unit.toUpperCase()) + 1);
  if (Number.isSafeInteger(bytes)) return bytes;
  throw new InvalidArgumentError('Give a size such as 500MB or 2TB.');
}

function core(text: string): { run: string; epoch?: number } {
  const [run = '', ...epoch] = text.split(':');
  return { run: runId(run), ...(epoch.length > 0 && { epoch: integer(0, 65_535)(epoch.join(':')) }) };
}

export function declareCustodyCommands({ group, command, client, configured, server }: Grammar): void {
  const ca = [
    '--ca <file>',
    "the certificates to trust for the custodian's URL, in place of the system's",
  ] as const;
  const contract = ['<contract>', 'its name, or the start of its id'] as const;
  const number = integer(1, Number.MAX_SAFE_INTEGER);

  server(
    'blindpeer',
    'Run a blind peer, which sells custody of data that it cannot read',
    '--port 7250',
  ).action(async (options) => (await import('./commands/serve.ts')).blindpeer(options));

  group('custody', 'Hire, audit and pay custodians, or bill as one', 'audit');
  configured('custody offer', "Show a custodian's price and terms", 'https://vault.example')
    .argument('[origin]', 'its URL (default: the blind peer on --data)')
    .option(...ca)
    .action(async (origin, options) => (await custody()).offer(origin, options));
  client(
    'custody hire',
    'Put the circle, a core or a blob in custody, or renew that',
    'vault https://vault.example --quota 50GB',
  )
    .argument('<name>', 'what to call the contract')
    .argument('<origin>', 'the URL of the custodian')
    .option('--offer <id>', 'hire only on this offer, as `custody offer` showed it')
    .addOption(
      new Option('--quota <size>', 'how far the circle may grow (default: 10GB)')
        .argParser(size)
        .conflicts(['blob', 'core']),
    )
    .addOption(
      new Option('--core <run[:epoch]>', "only one epoch's journal, as it is now")
        .argParser(core)
        .conflicts('blob'),
    )
    .option('--blob <link>', 'only one blob that the executor has, by infohash or magnet link')
    .option('--term <time>', 'how long it runs (default: 365d)', duration)
    .addOption(
      new Option('--rail <rail>', "how it is settled (default: the offer's first)").choices([
        'invoice',
        'tickets',
      ] as const),
    )
    .option(...ca)
    .action(async (name, origin, options) => (await custody()).hire(name, origin, options));
  client(
    'custody list',
    "List a circle's or a custodian's contracts, with their receipts, breaches and invoices",
    '',
  ).action(async (options) => (await custody()).list(options));
  client('custody audit', 'Have the witnesses challenge every custodian now', '')
    .argument('[contract]', 'only this one')
    .action(async (name, options) => (await custody()).audit(name, options));
  client('custody end', 'Give notice on a contract', 'vault')
    .argument(...contract)
    .action(async (name, options) => (await custody()).end(name, options));
  configured(
    'custody fetch',
    'Take a blob or a core back from its custodian',
    'scans https://vault.example scan.tar',
  )
    .argument(...contract)
    .argument('<origin>', 'the URL of the custodian')
    .argument('<path>', 'the file to write, or for a core a new directory')
    .option('--recovery-keys <file>', 'the keys to use (default: those of the executor on --data)')
    .option(...ca)
    .action(async (name, origin, path, options) =>
      (await import('./commands/fetch.ts')).fetchHeld(name, origin, path, options),
    );

  client('custody invoice', 'As a custodian, bill the receipts that are on no invoice yet', 'vault --csv')
    .argument('[contract]', 'its name or id (default: the oldest that has any)')
    .option('--number <number>', 'print an earlier invoice again', number)
    .addOption(new Option('--csv', 'print CSV, with a row for each period').conflicts('json'))
    .action(async (name, options) => (await billing()).invoice(name, options));
  client(
    'custody paid',
    'Sign that an invoice has been paid, as either party',
    'vault 17 --reference SEPA-4411',
  )
    .argument(...contract)
    .argument('<number>', 'the number of the invoice', number)
    .option('--reference <text>', 'by which the bank knows the payment', '')
    .action(async (name, invoice, options) => (await billing()).paid(name, invoice, options));
  client('custody record', 'Print all the evidence on a contract, for anyone to check', 'vault --json')
    .argument(...contract)
    .action(async (name, options) => (await billing()).record(name, options));
  command('custody verify', 'Check an invoice or a record offline', 'invoice.json')
    .argument('<file>', 'what `custody invoice --json` or `custody record --json` printed')
    .action(async (file, options) => (await billing()).verify(file, options));

  command('backup', "Write a node's data, or the circle's recovery keys, to one file", 'executor.backup')
    .argument('<file>', 'the file to write')
    .option('--recovery-keys', 'only the keys from which the circle can be restored')
    .action(async (file, options) => (await import('./commands/backup.ts')).backup(file, options));
  configured(
    'restore',
    'Make a data directory from a backup, or from recovery keys',
    'keys.json --new-circle --from https://vault.example',
  )
    .argument('<file>', 'what `backup` wrote')
    .option('--new-circle', 'the witnesses are gone for good: found a circle that adopts the runs')
    .option('--from <origin>', 'the custodian that holds them')
    .option('--contract <contract>', 'whose copy to take, by name or id (default: the latest)')
    .option('--name <name>', "the new executor's name")
    .option(...ca)
    .action(async (file, options) => (await import('./commands/restore.ts')).restore(file, options));
}
