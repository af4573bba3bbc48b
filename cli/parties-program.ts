// The commands by which several organisations share a circle and its runs.
import { Argument, InvalidArgumentError, Option } from '@commander-js/extra-typings';
import { PARTY_NAME } from '../core/engine/steps/policy.ts';
import { UNIT_MS } from '../core/node/duration.ts';
import { duration, type Grammar, integer, runId } from './grammar.ts';

const members = (): Promise<typeof import('./commands/members.ts')> => import('./commands/members.ts');
const amendments = (): Promise<typeof import('./commands/amendments.ts')> =>
  import('./commands/amendments.ts');
const approvals = (): Promise<typeof import('./commands/approvals.ts')> => import('./commands/approvals.ts');
const subjects = (): Promise<typeof import('./commands/subjects.ts')> => import('./commands/subjects.ts');

export const KEY_OPTION = ['--key <file>', 'your key, from `freehold key` (default: FREEHOLD_KEY)'] as const;
const DRAFT_OPTION = [
  '--draft <file>',
  'where to write it for the other parties, if they must sign too',
] as const;
const CONFIG_OPTION = [
  '--config <file>',
  'the config file (default: freehold.toml, if there is one)',
] as const;

export function partyName(text: string): string {
  if (PARTY_NAME.test(text)) return text;
  throw new InvalidArgumentError('Give up to 64 letters, digits, dots and dashes.');
}

export const PARTY_OPTION = [
  '--party <name>',
  'for the first member of another organisation: its name',
] as const;
export const STRUCTURE_OPTION = [
  '--structure-only',
  'for an indexer: no key to arguments, results, errors or tokens',
] as const;
export const expiry = new Option('--expires <time>', 'how long it is good for')
  .argParser(duration)
  .default(UNIT_MS.d, '24h');
export const roleArgument = new Argument('<role>', 'what the newcomer will be').choices([
  'executor',
  'witness',
  'indexer',
] as const);

export const TERMS_OPTIONS = {
  ack: ['--ack <level>', 'local, survivable, finalized or replicas=K'],
  availability: ['--availability <tier>', 'best-effort, mutual-stake or contracted'],
  readiness: ['--readiness <rule>', 'declaration, or challenge to have the witnesses examine a successor'],
  participants: [
    '--participants <parties>',
    'the parties that may lead it and that sign amendments, with commas',
  ],
  failover: ['--failover <names>', 'which of their executors may lead it, with commas; empty for any'],
  cosigners: [
    '--cosigners <names>',
    "the executors that sign its checkpoints, with commas; empty for the participants'",
  ],
  checkpointQuorum: ['--checkpoint-quorum <count>', 'how many of them must'],
  cancellers: [
    '--cancellers <keys>',
    "public keys that may cancel it beside the starter's executors, with commas",
  ],
} as const;

export function declarePartyCommands({ group, command, client }: Grammar): void {
  group('member', 'Change the members of a running circle', 'replace w1');
  client('member add', "Print an invite, with the other parties' consent where it needs that", 'witness')
    .addArgument(roleArgument)
    .option(...PARTY_OPTION, partyName)
    .option(...STRUCTURE_OPTION)
    .addOption(expiry)
    .option(...DRAFT_OPTION)
    .option(...CONFIG_OPTION)
    .action(async (role, options) => (await members()).add(role, options));
  client('member remove', 'Remove a member, and change the keys that it knew', 'oslo')
    .argument('<name>', "the member's name")
    .option(...DRAFT_OPTION)
    .action(async (name, options) => (await members()).remove(name, options));
  client('member replace', 'Print an invite whose holder takes the place of a member', 'w1')
    .argument('<name>', "the member's name")
    .addOption(expiry)
    .option(...DRAFT_OPTION)
    .option(...CONFIG_OPTION)
    .action(async (name, options) => (await members()).replace(name, options));

  client('amend', "Change a run's terms", 'wrun_01JEXAMPLE --failover paris,oslo --draft change.json')
    .argument('<run>', 'the id of the run', runId)
    .option(...TERMS_OPTIONS.participants)
    .option(...TERMS_OPTIONS.failover)
    .option(...TERMS_OPTIONS.ack)
    .option(...TERMS_OPTIONS.availability)
    .option(...TERMS_OPTIONS.readiness)
    .option(...TERMS_OPTIONS.cancellers)
    .option(...TERMS_OPTIONS.cosigners)
    .option(...TERMS_OPTIONS.checkpointQuorum)
    .option('--quorum <count>', 'how many participants must sign the next amendment', integer(1, 64))
    .option(...DRAFT_OPTION)
    .action(async (run, options) => (await amendments()).amend(run, options));
  client('cosign', "Sign another party's draft, and put it to the circle", 'change.json')
    .argument('<file>', 'what --draft wrote')
    .option('--dry-run', 'only show what it would change')
    .action(async (file, options) => (await amendments()).cosign(file, options));

  command('key', 'Print the public half of a signing key, which is made if there is none', 'manager.key')
    .argument('<file>', 'the file that holds the key')
    .action(async (file, options) => (await approvals()).key(file, options));
  client('approvals', 'List the approvals that await your key', '--key manager.key')
    .option(...KEY_OPTION)
    .action(async (options) => (await approvals()).list(options));
  for (const verb of ['approve', 'reject'] as const)
    client(verb, `Sign that you ${verb}, and wait until that is final`, '3f9a1c07be52d864 --key manager.key')
      .argument('<id>', 'the id that `freehold approvals` shows')
      .option(...KEY_OPTION)
      .option('--reason <text>', 'recorded with your signature, and given to the workflow')
      .action(async (id, options) => (await approvals()).respond(id, verb === 'approve', options));

  client(
    'seal',
    "Seal a value under a data subject's key, and print its reference",
    `customer-17 '{"name":"Ada"}'`,
  )
    .argument('<subject>', "the subject's name")
    .argument('<json>', 'the value; @FILE reads a file, and @- standard input')
    .action(async (subject, value, options) => (await subjects()).seal(subject, value, options));
  client('erase', "Have every holder destroy a data subject's keys", 'customer-17')
    .argument('<subject>', "the subject's name")
    .option('--yes', 'erase even what unfinished runs hold')
    .option('--status', 'only show who has signed that it destroyed them')
    .option('--wait <seconds>', 'how long to wait for those signatures', integer(0, 3600), 15)
    .action(async (subject, options) => (await subjects()).erase(subject, options));
}
