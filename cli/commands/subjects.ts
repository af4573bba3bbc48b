import { setTimeout as delay } from 'node:timers/promises';
import { FreeholdError } from '../../core/node/errors.ts';
import type { ErasureReport, UsersPage } from '../../roles/executor/api/subject-routes.ts';
import { Client, type ClientOptions } from '../client.ts';
import { print, table } from '../output.ts';
import { jsonArgument } from './runs.ts';

const POLL_MS = 200;
const MAX_RUNS_NAMED = 20;

export async function seal(subject: string, given: string, options: ClientOptions): Promise<void> {
  const body = { subject, value: await jsonArgument(given, 'The value') };
  const sealed = await new Client(options).call<{ reference: string }>('/v1/subjects/seal', { body });
  print(options, sealed, () => [sealed.reference]);
}

export async function erase(
  subject: string,
  options: ClientOptions & { yes?: boolean; status?: boolean; wait: number },
): Promise<void> {
  const client = new Client(options);
  const ask = (what: string): Promise<ErasureReport> =>
    client.call(`/v1/subjects/${what}`, { body: { subject } });
  if (!options.yes && !options.status) await assertUnused(client, subject);
  let report = await ask(options.status ? 'status' : 'erase');
  const isComplete = (): boolean => report.holders.every(({ signatures }) => signatures);
  for (
    const deadline = Date.now() + 1000 * options.wait;
    !options.status && !isComplete() && Date.now() < deadline;
  ) {
    await delay(POLL_MS);
    report = await ask('status');
  }

  const isErased = report.keys.every(({ erased }) => erased);
  const rows = report.holders.map(({ name, role, signatures }) => [
    name,
    role,
    signatures ? 'destroyed, and signed' : 'not yet',
  ]);
  print(options, { erased: isErased, complete: isComplete(), ...report }, () =>
    isErased
      ? [
          ...table([['HOLDER', 'ROLE', 'KEYS'], ...rows]),
          '',
          isComplete()
            ? "Every holder has destroyed the subject's keys."
            : 'No executor opens the values now. The other holders destroy their keys when they are back: see `--status`.',
        ]
      : ['The subject has a key that is not erased.'],
  );
}

async function assertUnused(client: Client, subject: string): Promise<void> {
  const [runs, unread]: [string[], string[]] = [[], []];
  for (let cursor: string | null | undefined; cursor !== null;) {
    const page: UsersPage = await client.call('/v1/subjects/runs', { body: { subject, cursor } });
    runs.push(...page.runs);
    unread.push(...page.unread);
    ({ cursor } = page);
  }
  if (runs.length + unread.length === 0) return;
  const listed = (ids: string[], what: string): string[] => {
    const more = ids.length > MAX_RUNS_NAMED ? ` and ${ids.length - MAX_RUNS_NAMED} more` : '';
    return ids.length > 0 ? [`${what}: ${ids.sort().slice(0, MAX_RUNS_NAMED).join(', ')}${more}.`] : [];
  };
  const lines = [
    ...listed(runs, 'These unfinished runs hold a value of the subject'),
    ...listed(unread, 'These could not be read, and may'),
    'A step that reveals one after the erasure fails. Nothing was erased: let them finish, or repeat this with --yes.',
  ];
  throw new FreeholdError('SUBJECT_IN_USE', lines.join('\n'), { details: { runs, unread } });
}
