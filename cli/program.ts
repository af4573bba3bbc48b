import { createRequire } from 'node:module';
import { Argument, Command, InvalidArgumentError } from '@commander-js/extra-typings';
import { declareCustodyCommands } from './custody-program.ts';
import { declareGatewayCommands } from './gateway-program.ts';
import { grammarOf, integer, repeated, runId, runIds } from './grammar.ts';
import { declareHistoryCommands } from './history-program.ts';
import { declareIndexerCommands } from './indexer-program.ts';
import { declareMirrorCommands } from './mirror-program.ts';
import type { CommonOptions } from './output.ts';
import {
  declarePartyCommands,
  expiry,
  KEY_OPTION,
  PARTY_OPTION,
  partyName,
  roleArgument,
  STRUCTURE_OPTION,
  TERMS_OPTIONS,
} from './parties-program.ts';
import { declareWakeCommands } from './wake-program.ts';

// Commands are imported when they are run, so that a client starts without loading an executor.
const serve = (): Promise<typeof import('./commands/serve.ts')> => import('./commands/serve.ts');
const runs = (): Promise<typeof import('./commands/runs.ts')> => import('./commands/runs.ts');
const evidence = (): Promise<typeof import('./commands/evidence.ts')> => import('./commands/evidence.ts');
const circle = (): Promise<typeof import('./commands/circle.ts')> => import('./commands/circle.ts');
const membership = (): Promise<typeof import('./commands/membership.ts')> =>
  import('./commands/membership.ts');
const blobs = (): Promise<typeof import('./commands/blobs.ts')> => import('./commands/blobs.ts');

const DOCTORED_ROLES = ['executor', 'witness', 'indexer', 'gateway', 'wake', 'blindpeer', 'relay'] as const;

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
    .addHelpText('after', '\nExample:\n  freehold create shop && freehold dev shop')
    .configureHelp({ showGlobalOptions: true })
    .configureOutput({ outputError: () => undefined })
    .exitOverride();

  const grammar = grammarOf(program);
  const { command, client, configured, server } = grammar;
  const reindex = ['--reindex', 'rebuild every index from the journals first'] as const;

  command('demo', 'Tell a story with real processes, checking each claim', 'procurement')
    .addArgument(
      new Argument('[story]', 'which one')
        .choices(['order', 'procurement'] as const)
        .default('order' as const),
    )
    .action(async (story, options) => (await import('./demo/demo.ts')).demo(story, options));
  command('create', 'Make a new app', 'shop')
    .argument('<dir>', 'the folder, which must be new or empty', directory)
    .option('--from <package>', 'where npm gets Freehold, such as a git URL (default: this copy)')
    .action(async (dir, options) => (await import('./commands/create.ts')).create(dir, options));
  server('dev', "Build an app's workflows and run them, rebuilding on change", 'examples/order')
    .argument('[app]', 'the folder of the app (default: the current one)')
    .option('--cluster', 'run a whole circle and its vendors, each in its own process and directory')
    .option(...reindex)
    .action(async (app, options) => (await import('./commands/dev.ts')).dev(app, options));
  server('executor', 'Run an executor', '--port 7233')
    .option(...reindex)
    .action(async (options) => (await serve()).executor(options));
  server(
    'witness',
    'Run a witness, on a directory that has joined a circle',
    '--data /var/lib/freehold',
  ).action(async (options) => (await serve()).witness(options));
  server(
    'bootstrap',
    "Run the node at which a circle's members find each other",
    '--host 10.0.0.5',
    'UDP 49737',
  )
    .option('--advertise <address>', 'the address at which others reach it (default: --host)')
    .action(async (options) => (await serve()).bootstrap(options));

  server(
    'relay',
    'Run a relay for members that cannot reach each other',
    '--host 10.0.0.5',
    '49738, UDP and TCP',
  ).action(async (options) => (await serve()).relay(options));
  configured(
    'init',
    'Found a circle, with this node as its first executor',
    '--name paris --bootstrap 10.0.0.5:49737',
  )
    .option('--name <name>', "this member's name (default: executor)")
    .option('--party <name>', 'the name of this organisation in the circle (default: main)', partyName)
    .option('--bootstrap <addresses>', 'the bootstrap nodes, as host:port with commas between them')
    .option('--liveness <timing>', 'standard, or lan for failover within seconds (default: standard)')
    .action(async (options) => (await membership()).init(options));
  configured('invite', 'Print an invite that admits one node', 'witness --expires 1h')
    .addArgument(roleArgument)
    .option(...PARTY_OPTION, partyName)
    .option(...STRUCTURE_OPTION)
    .addOption(expiry)
    .action(async (role, options) => (await membership()).invite(role, options));
  configured('join', 'Prepare a data directory to enter a circle', '@invite.txt --name oslo')
    .argument('<invite>', 'the invite; @FILE reads a file, and @- standard input')
    .option('--name <name>', "this member's name (default: its role and the start of its key)")
    .option(
      '--party <name>',
      'refuse the invite unless it makes this node the first of that party',
      partyName,
    )
    .action(async (invite, options) => (await membership()).join(invite, options));
  command('id', "Print this node's name, key and circle", '').action(async (options) =>
    (await membership()).id(options),
  );
  client('status', 'Show who is reachable, and how many more failures the circle can take', '').action(
    async (options) => (await circle()).status(options),
  );
  configured(
    'doctor',
    "Check a node's config, keys, disk, clock and network, and say what to mend",
    'witness',
  )
    .addArgument(
      new Argument('[role]', "the node's role (default: that of its directory)").choices(DOCTORED_ROLES),
    )
    .option(
      '--peer <url>',
      "another node's URL, to reach and to compare clocks with; may be repeated",
      repeated,
    )
    .action(async (role, options) => (await import('./doctor/index.ts')).doctor(role, options));
  client('handoff', 'Move runs to another executor, between two steps', '--from paris --to oslo')
    .argument('[run...]', "the runs (default: all of an executor's unfinished ones)", runIds)
    .option('--from <name>', 'the executor to empty (default: the one that is asked)')
    .option('--to <name>', 'the executor to take them (default: any that can)')
    .option(
      '--wait <seconds>',
      'how long a step under way may take to finish (default: drain_seconds)',
      integer(0, 30),
    )
    .action(async (ids, options) => (await circle()).handoff(ids ?? [], options));
  client('deploy', 'Build an app and make it the bundle on which new runs start', 'examples/order')
    .argument('<app>', 'the folder of the app')
    .action(async (app, options) => (await import('./commands/deploy.ts')).deploy(app, options));

  client('start', 'Start a run, and print its id', `order '{"id":"A-1","items":["tea"]}'`)
    .argument('<workflow>', "the workflow's function name")
    .argument('[json...]', 'one JSON value for each argument; @FILE reads a file, and @- standard input')
    .option(...TERMS_OPTIONS.ack)
    .option(...TERMS_OPTIONS.availability)
    .option(...TERMS_OPTIONS.readiness)
    .option(...TERMS_OPTIONS.participants)
    .option(...TERMS_OPTIONS.failover)
    .option(...TERMS_OPTIONS.cancellers)
    .option(...TERMS_OPTIONS.cosigners)
    .option(...TERMS_OPTIONS.checkpointQuorum)
    .option('--retention <time>', 'how long it is kept once it has ended, such as 30d, or forever')
    .action(async (workflow, args, options) => (await runs()).start(workflow, args, options));
  client('result', 'Wait for a run to end, and print its result', 'wrun_01JEXAMPLE')
    .argument('<run>', 'the id of the run', runId)
    .option('--timeout <seconds>', 'give up after this long', integer(0, 31_536_000))
    .action(async (run, options) => (await runs()).result(run, options));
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
    .option(KEY_OPTION[0], 'sign with a key that the run names, and not as this party')
    .action(async (run, options) =>
      options.key === undefined
        ? (await runs()).cancel(run, options)
        : (await import('./commands/approvals.ts')).cancelWithKey(run, options),
    );

  client(
    'export',
    "Write a run's history to one file that can be verified offline",
    'wrun_01JEXAMPLE order.freehold',
  )
    .argument('<run>', 'the id of the run', runId)
    .argument('<file>', 'the file to write')
    .option('--with-payloads', 'include the key to arguments, results and tokens')
    .action(async (run, file, options) => (await evidence()).exportRun(run, file, options));
  command('verify', 'Check an export or a receipt offline', 'order.freehold')
    .argument('<file>', 'the file to check')
    .option('--signer <key>', 'the public key, in hex, that must have signed the run')
    .action(async (file, options) => (await evidence()).verify(file, options));

  declareHistoryCommands(grammar);
  declareMirrorCommands(grammar);
  declarePartyCommands(grammar);
  declareIndexerCommands(grammar);
  declareGatewayCommands(grammar);
  declareWakeCommands(grammar);
  declareCustodyCommands(grammar);

  grammar.group('blob', 'Share and fetch files over BitTorrent v2', 'put scan.tar');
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
