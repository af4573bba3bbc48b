import type { CommandUnknownOpts } from '@commander-js/extra-typings';
import { createProgram } from '../../cli/program.ts';

export const commandsOf = (command: CommandUnknownOpts): CommandUnknownOpts[] => [
  command,
  ...command.commands.flatMap(commandsOf),
];

/** Reads a command line as `freehold` does, and runs nothing. Returns the command's name, and throws what would be printed. */
export function parseCommand(args: string[]) {
  const program = createProgram();
  let [chosen, printed] = ['', ''];
  const write = (text: string) => void (printed += text);
  for (const command of commandsOf(program as never)) {
    command.configureOutput({ writeOut: write, writeErr: write, outputError: write });
    if (command.parent && (command.commands.length === 0 || command.options.length > 0))
      command.action(() => void (chosen = command.name()));
  }
  try {
    program.parse(args, { from: 'user' });
  } catch (cause) {
    throw new Error(printed, { cause });
  }
  return chosen;
}
