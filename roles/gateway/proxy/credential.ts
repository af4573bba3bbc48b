import { FreeholdError } from '../../../core/node/errors.ts';
import { readText } from '../../../core/node/user-text.ts';
import type { CredentialSettings } from '../config.ts';
import { watchFiles, type Watching } from '../watched-file.ts';
import { Mask, spellingsOf } from './mask.ts';

const MAX_SECRET_BYTES = 16 * 1024;
/** A shorter part of a secret would be found by chance, and starred in honest answers. */
const MIN_PART_LENGTH = 8;

/** One value of a credential, as it is sent and as it is hidden. */
export interface Credential {
  header?: [name: string, value: string];
  query?: [name: string, value: string];
  mask: Mask;
}

export const NO_CREDENTIAL: Credential = { mask: new Mask([]) };

/** Returns the function that gives its latest value. A file that cannot be read leaves the one before in use. */
export async function loadCredential(
  upstream: string,
  settings: CredentialSettings,
  { env, ...watching }: Watching & { env: NodeJS.ProcessEnv },
): Promise<() => Credential> {
  let current = NO_CREDENTIAL;
  let hidden: string[] = [];
  function use(given: string, source: string): void {
    const secret = given.trim();
    const isSendable = settings.header ? /^[\x20-\x7e]+$/ : /^\P{Cc}+$/u;
    if (!isSendable.test(secret))
      throw new FreeholdError(
        'CONFIG_INVALID',
        `The credential of ${upstream}, in ${source}, is empty or is not one line of ${settings.header ? 'ASCII' : 'text'}.`,
      );
    const { placed, secrets } = place(secret, settings);
    // An API may still quote the value before, in saying that it has been replaced.
    current = { ...placed, mask: new Mask([...secrets, ...hidden]) };
    hidden = secrets;
  }
  const { file, env: variable = '' } = settings;
  if (file) await watchFiles([file], watching, async () => use(await readText(file, MAX_SECRET_BYTES), file));
  else use(env[variable] ?? '', variable);
  return () => current;
}

function place(
  secret: string,
  { header, query, basic, prefix }: CredentialSettings,
): { placed: Omit<Credential, 'mask'>; secrets: string[] } {
  // "Bearer abc" and "user:password" are also quoted by their parts.
  const parts = secret.split(basic ? ':' : ' ').filter((part) => part.length >= MIN_PART_LENGTH);
  const secrets = [secret, ...parts].flatMap(spellingsOf);
  const value = prefix + secret;
  if (header) return { placed: { header: [header, value] }, secrets };
  if (query) return { placed: { query: [query, value] }, secrets };
  const pair = Buffer.from(basic === true ? value : `${basic}:${value}`).toString('base64');
  return {
    placed: { header: ['authorization', `Basic ${pair}`] },
    secrets: [...secrets, ...spellingsOf(pair)],
  };
}
