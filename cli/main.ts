#!/usr/bin/env node
import { CommanderError } from '@commander-js/extra-typings';
import { codeOf, ERRORS, FreeholdError } from '../core/node/errors.ts';
import { print, printable } from './output.ts';
import { createProgram } from './program.ts';

// A reader that has had enough, such as `head`, is no error. Output that is lost in any other way is.
process.stdout.on('error', (error: Error) => {
  if (codeOf(error) === 'EPIPE') process.exit();
  console.error(`FILE_UNWRITABLE: Cannot write to standard output: ${error.message}.`);
  process.exit(ERRORS.FILE_UNWRITABLE.exit);
});

try {
  await createProgram().parseAsync();
} catch (thrown) {
  // Commander also throws when it has shown the help or the version that was asked for.
  if (!(thrown instanceof CommanderError)) fail(FreeholdError.from(thrown));
  else if (thrown.exitCode !== 0) {
    const reason = thrown.code === 'commander.help' ? 'Name one of the commands.' : thrown.message;
    fail(new FreeholdError('USAGE', reason.replace(/^error: /, '')));
  }
}

function fail(error: FreeholdError): void {
  const complain = (text: string): void => console.error(text.split('\n').map(printable).join('\n'));
  print({ json: process.argv.includes('--json') }, { error: error.toBody() }, () => []);
  complain(`${error.code}: ${error.message}`);
  if (error.code === 'INTERNAL' && error.cause instanceof Error) complain(error.cause.stack ?? '');
  process.exitCode = ERRORS[error.code].exit;
}
