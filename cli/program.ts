import { Command, InvalidArgumentError, Option } from '@commander-js/extra-typings';
import { createRequire } from 'node:module';
import type { ClientOptions } from './client.ts';
import type { ServeOptions } from './commands/serve.ts';
import type { CommonOptions } from './output.ts';

// Commands are imported when they are run, so that a client starts without loading an executor.
const serve = (): Promise<typeof import('./commands/serve.ts')> => import('./commands/serve.ts');
const runs = (): Promise<typeof import('./commands/runs.ts')> => import('./commands/runs.ts');
const evidence = (): Promise<typeof import('./commands/evidence.ts')> => import('./commands/evidence.ts');
const blobs = (): Promise<typeof import('./commands/blobs.ts')> => import('./commands/blobs.ts');

function integer(min: number, max: number): (text: string) => number {
  return (text) => {
    if (/^-?\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from ${min} to ${max}.`);
  };
}

function runId(text: string): string {
  if (/^wrun_\w{1,59}$/.test(text)) return text;
  throw new InvalidArgumentError('A run id begins with wrun_.');
}

/** An unset shell variable gives an empty one, which would name the current folder. */
function directory(text: string): string {
  if (text !== '') return text;
  throw new InvalidArgumentError('Name a directory.');
}

export function createProgram(): Command<[], CommonOptions> {
  const { version } = createRequire(import.meta.url)('freehold/package.json') as { version: string };
  const program = new Command('freehold')
    .description('Durable workflows on signed, encrypted journals.')
    .version(version, '--version')
    .option('--data <dir>', 'the data directory (default: FREEHOLD_DATA, or .freehold)', directory)
    .option('--json', 'print JSON alone on standard output')
    .configureHelp({ showGlobalOptions: true })
    .configureOutput({ outputError: () => undefined })
    .exitOverride();

  const blob = new Command('blob')
    .copyInheritedSettings(program)
    .description('Share and fetch files over BitTorrent v2');
  // Commander parses --data and --json for the program, wherever they stand, so they are handed down.
  const command = (name: string, summary: string, example: string): Command<[], CommonOptions> =>
    (name.startsWith('blob ') ? (blob as typeof program) : program)
      .command(name.replace(/^blob /, ''))
      .description(summary)
      .addHelpText('after', `\nExample:\n  freehold ${name} ${example}`.trimEnd())
      .hook('preAction', (self) => {
        for (const [key, value] of Object.entries(program.opts())) self.setOptionValue(key, value);
      });
  const client = (name: string, summary: string, example: string): Command<[], ClientOptions> =>
    command(name, summary, example).option(
      '--url <url>',
      'the node to ask, with FREEHOLD_TOKEN (default: FREEHOLD_URL)',
    );
  const server = (name: string, summary: string, example: string): Command<[], ServeOptions> =>
    command(name, summary, example)
      .option('--config <file>', 'the config file (default: freehold.toml, if there is one)')
      .option('--host <address>', 'the address to listen on (default: 127.0.0.1)')
      .option('--port <port>', 'the port to listen on (default: any free one)')
      .option('--reindex', 'rebuild every index from the journals first');

  command('demo', 'Tell the whole story with real processes, checking each claim', '').action(
    async (options) => (await import('./demo/demo.ts')).demo(options),
  );
  server('dev', "Build an app's workflows and run them, rebuilding on change", 'examples/order')
    .argument('[app]', 'the folder of the app (default: the current one)')
    .action(async (app, options) => (await serve()).dev(app, options));
  server('executor', 'Run an executor', '--port 7233').action(async (options) =>
    (await serve()).executor(options),
  );
  client('deploy', 'Build an app and make it the bundle on which new runs start', 'examples/order')
    .argument('<app>', 'the folder of the app')
    .action(async (app, options) => (await import('./commands/deploy.ts')).deploy(app, options));

  client('start', 'Start a run, and print its id', `order '{"id":"A-1","items":["tea"]}'`)
    .argument('<workflow>', "the workflow's function name")
    .argument('[json...]', 'one JSON value for each argument; @FILE reads a file, and @- standard input')
    .action(async (workflow, args, options) => (await runs()).start(workflow, args, options));
  client('result', 'Wait for a run to end, and print its result', 'wrun_01JEXAMPLE')
    .argument('<run>', 'the id of the run', runId)
    .option('--timeout <seconds>', 'give up after this long', integer(0, 31_536_000))
    .action(async (run, options) => (await runs()).result(run, options));
  client('runs', 'List runs, newest first', '--status running')
    .addOption(
      new Option('--status <status>', 'only these').choices([
        'pending',
        'running',
        'completed',
        'failed',
        'cancelled',
      ]),
    )
    .option('--workflow <name>', 'only the runs of this workflow')
    .option('--limit <count>', 'how many to list', integer(1, 1000), 50)
    .option('--cursor <cursor>', 'go on from an earlier listing')
    .action(async (options) => (await runs()).list(options));
  client('inspect', 'Show a run: its steps, and what it waits for', 'wrun_01JEXAMPLE')
    .argument('<run>', 'the id of the run', runId)
    .action(async (run, options) => (await runs()).inspect(run, options));
  client('stream', "Follow a run's output stream, one JSON value to a line", 'wrun_01JEXAMPLE --from -10')
    .argument('<run>', 'the id of the run', runId)
    .option('--namespace <name>', 'the stream of getWritable({ namespace })')
    .option('--from <index>', 'the first chunk; negative counts from the end', integer(-1e15, 1e15), 0)
    .action(async (run, options) => (await runs()).stream(run, options));
  client('hook', 'Send a payload to the hook that has a token', `approve:A-1 '{"approved":true}'`)
    // A token that the SDK makes up may begin with a dash.
    .allowUnknownOption()
    .argument('<token>', "the hook's token")
    .argument('<json>', 'the payload; @FILE reads a file, and @- standard input')
    .action(async (token, payload, options) => (await runs()).hook(token, payload, options));
  client('cancel', 'Cancel a run', 'wrun_01JEXAMPLE --reason "Ordered twice"')
    .argument('<run>', 'the id of the run', runId)
    .option('--reason <text>', 'recorded in the journal')
    .action(async (run, options) => (await runs()).cancel(run, options));

  client(
    'export',
    "Write a run's history to one file that can be verified offline",
    'wrun_01JEXAMPLE order.freehold',
  )
    .argument('<run>', 'the id of the run', runId)
    .argument('<file>', 'the file to write')
    .option('--with-payloads', 'include the key to arguments, results and tokens')
    .action(async (run, file, options) => (await evidence()).exportRun(run, file, options));
  command('verify', 'Check an export offline', 'order.freehold')
    .argument('<file>', 'the file to check')
    .option('--signer <key>', 'the public key, in hex, that must have signed the run')
    .action(async (file, options) => (await evidence()).verify(file, options));

  program.addCommand(blob);
  command('blob hash', "Print a file's canonical infohash", 'scan.tar')
    .argument('<file>', 'the file to hash')
    .action(async (file, options) => (await blobs()).hash(file, options));
  client('blob put', 'Have a node keep and seed a file as it is, and print its magnet link', 'scan.tar')
    .argument('<file>', 'the file to share')
    .action(async (file, options) => (await blobs()).put(file, options));
  client(
    'blob get',
    'Fetch a blob, verifying every piece',
    `'magnet:?xt=urn:btmh:1220…&x.pe=127.0.0.1:6881' scan.tar`,
  )
    .argument('<link>', 'a magnet link, or an infohash')
    .argument('<file>', 'the file to write')
    .option('--config <file>', 'the config file (default: freehold.toml, if there is one)')
    .option('--timeout <seconds>', 'give up after this long without progress', integer(1, 86_400), 30)
    .action(async (link, file, options) => (await blobs()).get(link, file, options));
  client('blob list', 'List the blobs that a node shares', '').action(async (options) =>
    (await blobs()).list(options),
  );
  client('blob remove', 'Have a node delete a blob that it shares', '03ae0ec6…')
    .argument('<link>', 'a magnet link, or an infohash')
    .action(async (link, options) => (await blobs()).remove(link, options));
  return program;
}
