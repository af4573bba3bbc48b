import { existsSync, readFileSync } from 'node:fs';
import { relative, resolve } from 'node:path';
import { stripVTControlCharacters } from 'node:util';
import type { BuildFailure, Location, Message } from 'esbuild';
import { closest } from 'fastest-levenshtein';
import { FreeholdError, messageOf } from '../../node/errors.ts';

const MAX_REPORTED = 10;

/** Turns what the compilers throw into `file:line: what is wrong`, a line for each mistake. */
export function explainBuildFailure(thrown: unknown, app: string): FreeholdError {
  if (thrown instanceof FreeholdError) return thrown;
  const { errors } = thrown as Partial<BuildFailure>;
  const reasons =
    errors?.slice(0, MAX_REPORTED).map((error) => explain(error, app)) ??
    explainSandbox(messageOf(thrown), app);
  return new FreeholdError('BUILD_FAILED', stripVTControlCharacters([...new Set(reasons)].join('\n')));
}

/** The SDK's last check, of the finished orchestrator, names a module and its importer but no line. */
function explainSandbox(report: string, app: string): string[] {
  const places = [...report.matchAll(/• "(.+)"\n\s+imported by (.+)/g)].map(([, module = '', file = '']) => {
    const line =
      codeLinesOf(resolve(app, file)).findIndex((text) => text.split(/['"]/).includes(module)) + 1 || 1;
    return `${file}:${line}: "${module}" is not available in workflow functions. Use it in a step.`;
  });
  return places.length > 0 ? places.slice(0, MAX_REPORTED) : [report];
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
  return `${file}:${lineInSource(path, location)}: ${text.split('\n')[0]}`;
}

/** esbuild sees SWC's output, whose lines have moved. What it underlines is looked up in the source. */
function lineInSource(path: string, { line, lineText, column, length }: Location): number {
  const lines = codeLinesOf(path);
  if (lines[line - 1]?.trim() === lineText.trim()) return line;
  const underlined = Buffer.from(lineText)
    .subarray(column, column + length)
    .toString();
  const candidates = lines.filter((text) => text.includes(underlined));
  if (!candidates[0]) return line;
  // An import comes before its uses, and SWC has joined its lines into one that resembles none of them.
  return lines.indexOf(lineText.startsWith('import ') ? candidates[0] : closest(lineText, candidates)) + 1;
}

/** With the lines of comments blank, since those may mention anything. */
function codeLinesOf(path: string): string[] {
  const lines = existsSync(path) ? readFileSync(path, 'utf8').split('\n') : [];
  return lines.map((line) => (/^\s*(\/\/|\/?\*)/.test(line) ? '' : line));
}
