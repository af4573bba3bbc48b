// What the commands have in common: how each is declared, and how its arguments are read.
import { type Command, InvalidArgumentError } from '@commander-js/extra-typings';
import { DURATION_HINT, parseDuration } from '../core/node/duration.ts';
import type { ClientOptions } from './client.ts';
import type { ServeOptions } from './commands/serve.ts';
import type { CommonOptions } from './output.ts';

export function integer(min: number, max: number): (text: string) => number {
  return (text) => {
    if (/^-?\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from ${min} to ${max}.`);
  };
}

export function duration(text: string): number {
  const ms = parseDuration(text);
  if (ms) return ms;
  throw new InvalidArgumentError(`${DURATION_HINT}.`);
}

export function runId(text: string): string {
  if (/^wrun_\w{1,59}$/.test(text)) return text;
  throw new InvalidArgumentError('A run id begins with wrun_.');
}

export const runIds = (text: string, before: string[] = []): string[] => [...before, runId(text)];

export function hex32(text: string): string {
  if (/^[0-9a-f]{64}$/i.test(text)) return text.toLowerCase();
  throw new InvalidArgumentError('Give 64 hexadecimal digits.');
}

/** For an option that may be given more than once. */
export const repeated = (text: string, before: string[] = []): string[] => [...before, text];

type Declare<Options extends CommonOptions> = (
  name: string,
  summary: string,
  example: string,
) => Command<[], Options>;

/** A name of two words declares a command under the first, which must be there already. */
export interface Grammar {
  /** A first word that does nothing by itself. */
  group: Declare<CommonOptions>;
  command: Declare<CommonOptions>;
  /** One that asks a running node. */
  client: Declare<ClientOptions>;
  configured: Declare<CommonOptions & { config?: string }>;
  server: (name: string, summary: string, example: string, port?: string) => Command<[], ServeOptions>;
}

export function grammarOf(program: Command<[], CommonOptions>): Grammar {
  // Commander parses an option for the outermost command that has it, wherever it stands, so it is handed down.
  program.hook('preAction', (_, chosen) => {
    for (const [key, value] of Object.entries(chosen.optsWithGlobals())) chosen.setOptionValue(key, value);
  });
  const command: Grammar['command'] = (name, summary, example) => {
    const [first = '', second] = name.split(' ');
    const parent = second ? program.commands.find((each) => each.name() === first) : program;
    return (parent as typeof program)
      .command(second ?? first)
      .description(summary)
      .addHelpText('after', `\nExample:\n  freehold ${name} ${example}`.trimEnd());
  };
  const configured: Grammar['configured'] = (name, summary, example) =>
    command(name, summary, example).option(
      '--config <file>',
      'the config file (default: freehold.toml, if there is one)',
    );
  return {
    group: command,
    command,
    configured,
    client: (name, summary, example) =>
      command(name, summary, example).option(
        '--url <url>',
        'the node to ask, or several with commas, with FREEHOLD_TOKEN (default: FREEHOLD_URL)',
      ),
    server: (name, summary, example, port = 'any free one') =>
      configured(name, summary, example)
        .option('--host <address>', 'the address to listen on (default: 127.0.0.1)')
        .option('--port <port>', `the port to listen on (default: ${port})`),
  };
}
