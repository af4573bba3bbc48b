import { base64 } from '../../core/node/base64.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { amendment } from '../../core/protocol/acts/amendment.ts';
import { decode } from '../../core/protocol/codec.ts';
import { memberOf } from '../../core/protocol/roster.ts';
import { type ClientOptions, runPath } from '../client.ts';
import { describeDraft, type Draft, readDraft, signatoryOf, submit, withSignature } from '../drafts.ts';
import { print, table } from '../output.ts';
import { adviceAfter, carryOut } from './members.ts';
import { termsIn, type TermsOptions } from './runs.ts';

export async function amend(
  runId: string,
  options: ClientOptions & TermsOptions & { quorum?: number; draft?: string },
): Promise<void> {
  const body = { ...termsIn(options), quorum: options.quorum };
  if (Object.values(body).every((value) => value === undefined))
    throw new FreeholdError('USAGE', 'Say what to change. `freehold amend --help` lists the terms.');
  const by = await signatoryOf(options);
  const drafted = await by.client.call<{ amendment: string }>(runPath(runId, '/amendments/draft'), { body });
  const signed = { amendment: decode(amendment, base64.parse(drafted.amendment)), signatures: [] };
  const draft = withSignature<Draft>({ type: 'amendment', signed }, by.keys.keyPair);
  const awaited = await submit(by.client, draft, options.draft);
  report(options, describeDraft(draft, await by.roster()), awaited);
}

export async function cosign(file: string, options: ClientOptions & { dryRun?: boolean }): Promise<void> {
  const given = await readDraft(file);
  const by = await signatoryOf(options);
  const roster = await by.roster();
  if (options.dryRun) return report(options, describeDraft(given, roster), 'Nothing was signed.');
  const draft = withSignature(given, by.keys.keyPair);
  const awaited = await (draft.type === 'motion'
    ? carryOut(by, draft.signed, file)
    : submit(by.client, draft, file));
  const removed =
    draft.type === 'motion' && draft.signed.motion.removes && memberOf(roster, draft.signed.motion.removes);
  report(options, describeDraft(draft, roster), awaited, removed ? adviceAfter(removed) : []);
}

function report(
  options: ClientOptions,
  rows: string[][],
  awaited: string | undefined,
  advice: string[] = [],
): void {
  const change = Object.fromEntries(rows.map(([name = '', value]) => [name.toLowerCase(), value]));
  print(options, { final: !awaited, awaited: awaited ?? null, change }, () => [
    ...table(rows),
    '',
    ...(awaited ? [awaited] : ['It is final.', ...advice]),
  ]);
}
