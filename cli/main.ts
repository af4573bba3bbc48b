#!/usr/bin/env node
import { CommanderError } from '@commander-js/extra-typings';
import { ERRORS, FreeholdError } from '../core/node/errors.ts';
import { printable } from './output.ts';
import { createProgram } from './program.ts';

// A reader that has had enough, such as `head`, is no error.
process.stdout.on('error', () => process.exit());

try {
  await createProgram().parseAsync();
} catch (thrown) {
  if (thrown instanceof CommanderError && /help|version/i.test(thrown.code)) {
    process.exitCode = thrown.exitCode === 0 ? 0 : ERRORS.USAGE.exit;
  } else {
    const error =
      thrown instanceof CommanderError
        ? new FreeholdError('USAGE', thrown.message.replace(/^error: /, ''))
        : FreeholdError.from(thrown);
    if (process.argv.includes('--json')) console.log(JSON.stringify({ error: error.toBody() }));
    console.error(`${error.code}: ${error.message.split('\n').map(printable).join('\n')}`);
    if (error.code === 'INTERNAL' && error.cause instanceof Error) console.error(error.cause.stack);
    process.exitCode = ERRORS[error.code].exit;
  }
}
