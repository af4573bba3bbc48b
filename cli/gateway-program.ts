import { Option } from '@commander-js/extra-typings';
import { UNIT_MS } from '../core/node/duration.ts';
import { duration, type Grammar, hex32, integer, repeated, runId } from './grammar.ts';

const gateway = (): Promise<typeof import('./commands/gateway.ts')> => import('./commands/gateway.ts');
const owning = (): Promise<typeof import('./commands/grants.ts')> => import('./commands/grants.ts');
const using = (): Promise<typeof import('./commands/held-grants.ts')> => import('./commands/held-grants.ts');

export function declareGatewayCommands({ command, client, configured, server }: Grammar): void {
  server(
    'gateway',
    'Run a gateway, which lends the credentials of APIs to granted runs',
    '--config gateway.toml',
  ).action(async (options) => (await gateway()).gateway(options));
  command('gateway log', "Check a gateway's audit log, and print its last records", '--decision refused')
    .option('--run <run>', 'only the records of this run', runId)
    .addOption(
      new Option('--decision <decision>', 'only these').choices([
        'forwarded',
        'replayed',
        'refused',
        'failed',
        'revoked',
      ]),
    )
    .option('--limit <count>', 'how many to print', integer(1, 1_000_000), 100)
    .option(
      '--signer <key>',
      "the public key, in hex, that must have signed it (default: the directory's own)",
      hex32,
    )
    .option('--head <hash>', 'the head from an earlier reading, which the log must still contain', hex32)
    .action(async (options) => (await gateway()).log(options));
  command(
    'gateway owner',
    "Print the DID under which a directory's key signs grants, making the key if need be",
    '--data owner',
  ).action(async (options) => (await owning()).owner(options));
  client('gateway use', "Let the circle's steps call the API of a grant", '@billing.grant')
    .argument('<grant>', 'the grant; @FILE reads a file, and @- standard input')
    .option('--as <name>', "what steps call it (default: the owner's name for it)")
    .option('--replace', 'drop every other grant of that name')
    .action(async (grant, options) => (await using()).use(grant, options));
  client('gateway list', "List the circle's grants, and whether their gateways answer", '').action(
    async (options) => (await using()).list(options),
  );
  client('gateway drop', 'Have the circle give up a grant', 'billing')
    .argument('<name>', "the API's name, or the id of one grant")
    .action(async (name, options) => (await using()).drop(name, options));

  command(
    'grant',
    'Print a grant that lets a circle call an API',
    'billing --to did:freehold:… --allow "POST /v1/charges"',
  )
    .argument('<upstream>', "the API's name in the gateway's config")
    .requiredOption(
      '--to <did>',
      "a circle's DID, as `status` prints it, or a did:key that may pass the grant on",
    )
    .option('--allow <rule>', 'a method and a path, such as "GET /v1/charges/*"; may be repeated', repeated)
    .option('--run <run>', 'only for this run', runId)
    .option('--circle <id>', 'only for this circle, to whomever it is passed on', hex32)
    .addOption(
      new Option('--expires <time>', 'how long it is good for')
        .argParser(duration)
        .default(30 * UNIT_MS.d, '30d'),
    )
    .option(
      '--gateway <url>',
      'where circles reach a gateway; may be repeated (default: the one that ran on --data)',
      repeated,
    )
    .option('--ca <file>', "the certificates to trust for the gateways' TLS")
    .option('--from <grant>', "pass on part of a grant that was made to this directory's key")
    .action(async (upstream, options) => (await owning()).grant(upstream, options));
  configured(
    'revoke',
    'Have the gateways refuse a grant, and all that was passed on from it',
    '@billing.grant',
  )
    .argument('<grant>', 'the grant, @FILE, or the id of one that this directory made')
    .option('--gateway <url>', 'a gateway to tell; may be repeated (default: those in the grant)', repeated)
    .action(async (grant, options) => (await owning()).revoke(grant, options));
}
