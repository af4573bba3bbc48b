// The commands by which runs are checkpointed, pruned and vouched for.
import { type Grammar, hex32, integer, runId } from './grammar.ts';

const checkpoints = (): Promise<typeof import('./commands/checkpoints.ts')> =>
  import('./commands/checkpoints.ts');
const attest = (): Promise<typeof import('./commands/attest.ts')> => import('./commands/attest.ts');

const LOG_OPTION = [
  '--log <dir>',
  "the log's folder (default: attestations, in the data directory)",
] as const;
const PROOF_OPTION = ['--proof <file>', 'also write the proof that the log has it'] as const;
const SINCE_OPTION = [
  '--since <file>',
  'an earlier proof from the same log, which must only have grown since',
] as const;
const index = integer(0, Number.MAX_SAFE_INTEGER);

export function declareHistoryCommands({ group, command, client }: Grammar): void {
  client('checkpoint', 'Have a run cosigned as it stands, and wait until that is final', 'wrun_01JEXAMPLE')
    .argument('<run>', 'the id of the run', runId)
    .action(async (run, options) => (await checkpoints()).checkpoint(run, options));
  client('prune', "Clear the blocks below final checkpoints, at each of this party's members", '--here')
    .option('--here', 'only at the node that is asked')
    .action(async (options) => (await checkpoints()).prune(options));
  client(
    'receipt',
    "Write a small file that proves a run's state offline",
    'wrun_01JEXAMPLE order.receipt.json',
  )
    .argument('<run>', 'the id of the run', runId)
    .argument('[file]', 'the file to write (default: RUN.receipt.json)')
    .action(async (run, file, options) => (await checkpoints()).receipt(run, file, options));

  group(
    'attest',
    'Keep and check a public log of receipts, custody records and publications',
    'add order.receipt.json',
  );
  command(
    'attest add',
    'Verify a receipt, a custody record or an invoice, and add it to the log',
    'order.receipt.json',
  )
    .argument('<file>', 'the document')
    .option(...PROOF_OPTION)
    .option(...LOG_OPTION)
    .action(async (file, options) => (await attest()).add(file, options));
  client('attest bundle', 'Add a claim of who published the current bundle', '--proof bundle.proof.json')
    .option(...PROOF_OPTION)
    .option(...LOG_OPTION)
    .action(async (options) => (await attest()).bundle(options));
  command('attest list', "List the log's entries", '--from 100')
    .option('--from <index>', 'the first entry', index, 0)
    .option('--limit <count>', 'how many', integer(1, 10_000), 100)
    .option(...LOG_OPTION)
    .action(async (options) => (await attest()).list(options));
  command(
    'attest prove',
    'Write the proof that the log has an entry',
    '3 new.proof.json --since old.proof.json',
  )
    .argument('<index>', 'the entry, counted from 0', index)
    .argument('<file>', 'the file to write')
    .option(...SINCE_OPTION)
    .option(...LOG_OPTION)
    .action(async (entry, file, options) => (await attest()).prove(entry, file, options));
  command(
    'attest check',
    'Check a proof offline, or without one the whole log',
    'new.proof.json --since old.proof.json',
  )
    .argument('[file]', 'the proof')
    .option('--key <key>', 'the key, in hex, that the log must have', hex32)
    .option(...SINCE_OPTION)
    .option(...LOG_OPTION)
    .action(async (file, options) => (await attest()).check(file, options));
}
