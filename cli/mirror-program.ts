// The commands by which runs pass between another World and a circle.
import { type Grammar, runIds } from './grammar.ts';

const mirror = (): Promise<typeof import('./commands/mirror.ts')> => import('./commands/mirror.ts');

const WORLD_OPTION = [
  '--world <name>',
  'the other World: local, vercel or a module (default: FREEHOLD_MIRROR_WORLD, or local)',
] as const;
const APP_OPTION = ['--app <name>', "the app's name (default: FREEHOLD_DEPLOYMENT, or app)"] as const;
const FORCE_OPTION = ['--force', 'go on although a mirror of the app is attached'] as const;

export function declareMirrorCommands({ group, client }: Grammar): void {
  group('mirror', 'Move runs from another World into a circle, and back', 'check');
  client('mirror check', "Compare the other World's runs with their copies", '--all')
    .argument('[run...]', 'the runs (default: every unfinished one)', runIds)
    .option('--all', 'the finished runs too')
    .option(...WORLD_OPTION)
    .option(...APP_OPTION)
    .action(async (runs, options) => (await mirror()).check(runs, options));
  client('mirror sync', 'Copy whatever the mirror lacks, without the app', '--world @workflow/world-postgres')
    .option(...WORLD_OPTION)
    .option(...APP_OPTION)
    .action(async (options) => (await mirror()).sync(options));
  client(
    'mirror adopt',
    'Have the circle take over mirrored runs, once the other World is stopped',
    '--working',
  )
    .argument('[run...]', "the runs (default: all of the app's)", runIds)
    .option('--working', 'also those that were not waiting, whose last steps may run again')
    .option('--in-app', 'go on in the app, even where a deployed bundle has the workflow')
    .option(...APP_OPTION)
    .option(...FORCE_OPTION)
    .action(async (runs, options) => (await mirror()).adopt(runs, options));
  client('mirror export', 'Give runs to the other World, and keep only their copies', '--all')
    .argument('[run...]', 'the runs', runIds)
    .option('--all', 'every unfinished run of the circle')
    .option(...WORLD_OPTION)
    .option(...APP_OPTION)
    .option(...FORCE_OPTION)
    .action(async (runs, options) => (await mirror()).exportRuns(runs, options));
}
