import { FreeholdError } from '../../core/node/errors.ts';
import { isoOf } from '../../core/node/dates.ts';
import { payloadsOf } from '../../roles/indexer/fold/payloads.ts';
import { storyOf, subjectOf } from '../../roles/indexer/fold/story.ts';
import type { ClientOptions } from '../client.ts';
import { brief, print, table } from '../output.ts';
import { type Recording, recordingOf } from '../replay/recording.ts';
import type { Verdict } from '../replay/trial.ts';

const MAX_SHOWN_ROWS = 40;

type Options = ClientOptions & { at?: number; against?: string };

export async function replay(runs: string[], options: Options): Promise<void> {
  if (runs.length > 1 && (options.against === undefined || options.at !== undefined))
    throw new FreeholdError('USAGE', 'Several runs can be replayed only with --against, and without --at.');
  // Before the build, which takes seconds, so that a mistyped run is refused at once.
  const first = await recordingOf(runs[0] as string, options);
  const at = options.at ?? first.entries.length - 1;
  if (at >= first.entries.length)
    throw new FreeholdError('USAGE', `${first.row.runId} has entries 0 to ${first.entries.length - 1}.`);
  if (options.against === undefined) return show(first, at, options);

  const trial = await (await import('../replay/trial.ts')).Trial.of(options.against);
  const verdicts: Verdict[] = [];
  try {
    verdicts.push(await trial.judge(first, at + 1));
    for (const run of runs.slice(1))
      verdicts.push(await trial.judge(await recordingOf(run, options), Infinity));
  } finally {
    await trial.close();
  }
  const replays = verdicts.every((verdict) => verdict.replays);
  print(options, { replays, runs: verdicts }, () => verdicts.map(describe));
  if (!replays) process.exitCode = 1;
}

function describe({ runId, divergence, tried, commitments }: Verdict): string {
  if (divergence) return `${runId} would not replay. At entry ${divergence.position}: ${divergence.reason}`;
  const extent =
    tried < commitments ? `, with the arguments of ${tried} of its ${commitments} commitments compared` : '';
  return `${runId} replays: the new code makes the calls that it records${extent}.`;
}

async function show(
  { row, epochs, entries, shown, opener }: Recording,
  at: number,
  options: Options,
): Promise<void> {
  const before = shown.slice(0, at + 1);
  const { status, epoch, attributes, spans, streams } = storyOf(before);
  const payloads = await payloadsOf((entries[at] as Recording['entries'][number]).op, opener);
  const ofKind = (wanted: string): object[] =>
    spans
      .filter(({ kind }) => kind === wanted)
      .map(({ id, name, status: state, attempts, wakeAtMs, receipts }) => ({
        id,
        status: state,
        ...(wanted === 'step' && { name, attempts }),
        ...(wanted === 'hook'
          ? { received: receipts.length }
          : { wakeAt: wakeAtMs === null ? null : isoOf(wakeAtMs) }),
      }));
  const state = {
    runId: row.runId,
    workflow: row.workflow,
    at,
    entries: shown.length,
    status,
    epoch,
    executor: epochs[epoch]?.executor ?? '',
    attributes: Object.fromEntries(attributes),
    steps: ofKind('step'),
    sleeps: ofKind('sleep'),
    hooks: ofKind('hook'),
    streams: Array.from(streams, ([name, how]) => ({ name, closed: how === 'closed' })),
    entry: { ...before[at], payloads },
  };

  const names = new Map(spans.map(({ id, name }) => [id, name]));
  const last = (head: string[], rows: string[][]): string[] => [
    '',
    ...(rows.length > MAX_SHOWN_ROWS ? [`After ${rows.length - MAX_SHOWN_ROWS} earlier ones:`] : []),
    ...table([head, ...rows.slice(-MAX_SHOWN_ROWS)]),
  ];
  print(options, state, () => [
    ...table([
      ['Run', `${row.runId}, after entry ${at} of 0 to ${shown.length - 1}`],
      ['Workflow', row.workflow],
      ['Status', status],
      ['Executor', `${state.executor}, in epoch ${epoch}`],
      ...Array.from(attributes, ([key, value]) => ['Attribute', `${key} = ${value}`]),
      ...Array.from(streams, ([name, how]) => ['Stream', `${name} (${how})`]),
      ...Object.entries(payloads).map(([field, { state: how, value }]) => [
        `Its ${field}`,
        how === 'open' ? brief(value) : how,
      ]),
    ]),
    ...last(
      ['ENTRY', 'TIME', 'TYPE', 'ABOUT'],
      before.map((entry) => [
        String(entry.position),
        isoOf(entry.atMs),
        entry.op.type,
        subjectOf(entry, names),
      ]),
    ),
    ...(spans.length > 0
      ? last(
          ['WORK', 'STATUS', 'ATTEMPTS'],
          spans.map(({ kind, name, status: how, attempts }) => [
            name,
            how,
            kind === 'step' ? String(attempts) : '',
          ]),
        )
      : []),
  ]);
}
