import { stripVTControlCharacters } from 'node:util';

const SDK_PREFIX = '[workflow-sdk] ';
/** The rows that say which run and step it was, and the frames that say where. */
const HARMLESS_LINE = /^ {2}(?:run|step|code|retry) +\S|^ {4}at .*:\d+:\d+\)?$/;

/** The SDK logs errors whole, and those quote arguments and hook tokens. The journal has them, sealed. */
export function keepPayloadsOutOfSdkLog(): void {
  for (const level of ['warn', 'error'] as const) {
    const write = console[level].bind(console);
    console[level] = (...parts: unknown[]): void => {
      const [text] = parts;
      if (typeof text !== 'string' || !text.startsWith(SDK_PREFIX)) return write(...parts);
      const [headline, ...rest] = stripVTControlCharacters(text).split('\n');
      write([headline, ...rest.filter((line) => HARMLESS_LINE.test(line))].join('\n'));
    };
  }
}
