// How an app names its executor and itself: by an option, or else by a variable.
import { deploymentId } from '../../core/engine/world/calls.ts';
import { dataPath } from '../../core/node/data-directory.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import type { Target } from '../../core/node/locate.ts';

export interface ExecutorOptions {
  /** The data directory. Default: FREEHOLD_DATA, or `.freehold`. */
  data?: string;
  /** An executor to attach to instead of the one that owns `data`. Default: FREEHOLD_URL. */
  url?: string;
  /** That executor's API token. Default: FREEHOLD_TOKEN, or the one in `data`. */
  token?: string;
}

export const setting = (given: string | undefined, variable: string): string | undefined =>
  given ?? (process.env[variable]?.trim() || undefined);

export const executorNamed = ({ data, url, token }: ExecutorOptions): Target => ({
  data: dataPath(data, process.env),
  url: setting(url, 'FREEHOLD_URL'),
  token: setting(token, 'FREEHOLD_TOKEN'),
});

export function deploymentNamed(given: string | undefined): string | undefined {
  const named = setting(given, 'FREEHOLD_DEPLOYMENT');
  if (named === undefined || deploymentId.safeParse(named).success) return named;
  throw new FreeholdError(
    'CONFIG_INVALID',
    `${given === undefined ? 'FREEHOLD_DEPLOYMENT' : "An app's name"}: use up to 128 letters, digits, dots and dashes.`,
  );
}
