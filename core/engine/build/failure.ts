import { readFileSync } from 'node:fs';
import { relative, resolve } from 'node:path';
import { stripVTControlCharacters } from 'node:util';
import type { BuildFailure, Message } from 'esbuild';
import { FreeholdError, messageOf } from '../../node/errors.ts';

const MAX_REPORTED = 10;

/** Turns what the compilers throw into `file:line: what is wrong`, a line for each mistake. */
export function explainBuildFailure(thrown: unknown, app: string): FreeholdError {
  if (thrown instanceof FreeholdError) return thrown;
  const { errors } = thrown as Partial<BuildFailure>;
  const reasons = errors?.slice(0, MAX_REPORTED).map((error) => explain(error, app)) ?? [messageOf(thrown)];
  return new FreeholdError('BUILD_FAILED', stripVTControlCharacters([...new Set(reasons)].join('\n')));
}

function explain({ text, location }: Message, app: string): string {
  if (!location) return text;
  // The SDK's check for Node modules gives paths from the working directory, and esbuild from the app.
  const path = resolve(location.suggestion.includes('step function') ? '.' : app, location.file);
  const file = relative(app, path);

  // SWC draws an excerpt and gives no position, so that is read off the drawing.
  const drawing = stripVTControlCharacters(text);
  const [, reason] = /^SWC transform failed:\s*[x×] (.+)/.exec(drawing) ?? [];
  if (reason) {
    const line =
      /^\s*(\d+) [|│].*\n\s*[:·] +[\^─┬|]/m.exec(drawing) ?? /[,╭][-─]+\[.*?:(\d+):\d+\]/.exec(drawing);
    return `${file}:${line?.[1] ?? 1}: ${reason}`;
  }
  return `${file}:${lineInSource(path, text) ?? location.line}: ${text.split('\n')[0]}`;
}

/** esbuild sees SWC's output, whose lines have moved. What it quotes is looked up in the source. */
function lineInSource(path: string, message: string): number | undefined {
  const [, module, name] =
    /^Could not resolve "(.+)"|^No matching export .* for import "(.+)"/.exec(message) ?? [];
  if (!module && !name) return undefined;
  const isIt = (line: string): boolean =>
    name ? line.split(/[^\w$]/).includes(name) : line.includes(`'${module}'`) || line.includes(`"${module}"`);
  const index = readFileSync(path, 'utf8').split('\n').findIndex(isIt);
  return index < 0 ? undefined : index + 1;
}
