import { InvalidArgumentError, Option } from '@commander-js/extra-typings';
import { UNIT_MS } from '../core/node/duration.ts';
import { duration, type Grammar, integer, repeated, runId } from './grammar.ts';

const STATUSES = ['pending', 'running', 'completed', 'failed', 'cancelled'] as const;
const DATE = /^\d{4}-\d\d-\d\d(T\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d))?$/;

/** A time, or a duration that counts from now in one direction. */
function moment(direction: 1 | -1): (text: string) => string {
  return (text) => {
    if (/^\d+$/.test(text.slice(0, -1)) && Object.hasOwn(UNIT_MS, text.slice(-1)))
      return new Date(Date.now() + direction * duration(text)).toISOString();
    // Date.parse would take 31 February for a day in March.
    const isDay = DATE.test(text) && new Date(text.slice(0, 10)).toJSON()?.startsWith(text.slice(0, 10));
    if (isDay && !Number.isNaN(Date.parse(text))) return new Date(text).toISOString();
    throw new InvalidArgumentError('Give a time such as 15m, 7d, 2026-12-31 or 2026-12-31T23:00+01:00.');
  };
}

function pair(text: string, before?: string[]): string[] {
  if (/^[^=]+=/.test(text)) return repeated(text, before);
  throw new InvalidArgumentError('Write it as KEY=VALUE.');
}

export function declareIndexerCommands({ client, server }: Grammar): void {
  server(
    'indexer',
    'Run an indexer and its dashboard, on a directory that has joined a circle',
    '--port 7234',
  )
    .option('--reindex', 'rebuild the index from the journals')
    .action(async (options) => (await import('./commands/indexer.ts')).indexer(options));
  client('dashboard', "Print the link that signs you in to an indexer's dashboard", '')
    .option('--port <port>', 'with --url, where to serve your own copy of the page', integer(0, 65_535), 0)
    .action(async (options) => (await import('./commands/indexer.ts')).dashboard(options));

  client('runs', 'List runs, newest first', '--status failed --since 24h')
    .addOption(new Option('--status <status>', 'only these').choices(STATUSES))
    .option('--workflow <name>', 'only the runs of this workflow')
    .option('--attribute <key=value>', 'only those with this attribute; may be repeated', pair)
    .option('--parent <run>', 'only the children of this run', runId)
    .option('--error <class>', 'only those that failed with this error code, or class of error')
    .option('--since <time>', 'created since this time, or within this long', moment(-1))
    .option('--until <time>', 'created before this time, or more than this long ago', moment(-1))
    .option('--executor <name>', 'only those that this executor leads (needs an indexer)')
    .option(
      '--wake-after <time>',
      'next timer due after this time, or this long (needs an indexer)',
      moment(1),
    )
    .option(
      '--wake-before <time>',
      'next timer due before this time, or within this long (needs an indexer)',
      moment(1),
    )
    .option('--damaged', 'only those whose journals fail the audit (needs an indexer)')
    .option('--limit <count>', 'how many to list', integer(1, 1000), 50)
    .option('--cursor <cursor>', 'go on from an earlier listing')
    .action(async (options) => (await import('./commands/runs.ts')).list(options));
  client(
    'replay',
    'Show a run as it stood at any entry, or try new code on old runs',
    'wrun_01JEXAMPLE --against ./app',
  )
    .argument('<run...>', 'the id of a run, or a file from `export`; several only with --against')
    .option('--at <entry>', 'stop after this entry, counted from 0 (default: the last)', integer(0, 1e15))
    .option('--against <app>', 'build this app, and say whether it makes the calls that were recorded')
    .action(async (runs, options) => (await import('./commands/replay.ts')).replay(runs, options));
}
