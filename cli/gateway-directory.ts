import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { dataPath } from '../core/node/data-directory.ts';
import type { CommonOptions } from './output.ts';

/** `dev` keeps its gateway in a directory within its own. */
export function gatewayDirectory(options: CommonOptions): string {
  const data = dataPath(options.data, process.env);
  return existsSync(join(data, 'gateway', 'keys')) ? join(data, 'gateway') : data;
}
