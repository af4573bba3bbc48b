import type { JSX } from 'preact';
import { useMemo } from 'preact/hooks';
import type { RunPage as Rows } from '../../../../core/engine/inquiry/run-filter.ts';
import type { Decisions } from '../../api/schemas.ts';
import type { RunRow } from '../../fold/row.ts';
import { storyOf } from '../../fold/story.ts';
import { number } from '../format.ts';
import { useAnswer, useNow } from '../loading.ts';
import { Link, useParams, useTitle } from '../navigation.tsx';
import { Await, Card, Empty, Notice } from '../parts/card.tsx';
import { DecisionTable } from '../parts/decision-table.tsx';
import { withQuery } from '../query.ts';
import { useExhibits } from '../verify/exhibits.ts';
import { VerifyBar } from '../verify/verify-bar.tsx';
import { Entries } from './entries.tsx';
import { type Journal, useJournal } from './journal.ts';
import { Payloads } from './payloads.tsx';
import { Signatures } from './signatures.tsx';
import { Streams } from './streams.tsx';
import { Summary } from './summary.tsx';
import { Takeovers } from './takeovers.tsx';
import { TimeTravel, travelTo } from './time-travel.tsx';
import { Waterfall } from './waterfall.tsx';

const MAX_CHILDREN = 100;
const DECISIONS_MS = 10_000;
const LEGEND = ['completed', 'running', 'failed', 'interrupted', 'sleep', 'hook'];

const positionIn = (params: URLSearchParams): number | undefined => {
  const at = params.get('at') ?? '';
  return /^\d{1,9}$/.test(at) ? Number(at) : undefined;
};

function Story({ journal: { run, entries }, nowMs }: { journal: Journal; nowMs: number }): JSX.Element {
  const { runId, epochs, durability } = run;
  const last = entries.length - 1;
  const at = Math.min(positionIn(useParams()) ?? last, last);
  const whole = useMemo(() => storyOf(entries), [entries]);
  const then = useMemo(() => (at === last ? whole : storyOf(entries.slice(0, at + 1))), [whole, at]);
  const children = useAnswer<Rows<RunRow>>(
    '/api/runs',
    { parent: runId, order: 'oldest', limit: MAX_CHILDREN },
    { on: true },
  ).data;
  const decisions =
    useAnswer<Decisions>('/api/decisions', { run: runId }, { everyMs: DECISIONS_MS }).data?.data ?? [];
  // A run that is not a child of this one is drawn nowhere, whatever the indexer lists.
  const own = useMemo(
    () => children?.data.filter((row) => row.attributes.$parentRunId === runId),
    [children],
  );
  useExhibits(own, (rows) => rows.map((row) => ({ runId: row.runId, row })));

  const isGoingOn = whole.endedAtMs === null && !run.damage && entries.length === run.entries;
  const endMs = isGoingOn ? Math.max(nowMs, whole.toMs) : whole.toMs;
  const [start, end] = [entries[0], entries.find(({ op }) => op.type === 'run.end')];
  const choose = (position: number): void => travelTo(position, last);
  const legend = (
    <span class="key" aria-hidden="true">
      {LEGEND.map((kind) => (
        <span key={kind}>
          <i class={`bar ${kind}`} /> {kind}
        </span>
      ))}
    </span>
  );
  return (
    <>
      <Card title="Timeline" aside={legend}>
        <Waterfall
          runId={runId}
          entries={entries}
          epochs={epochs}
          whole={whole}
          then={then}
          endMs={endMs}
          childRuns={own ?? []}
        />
        <TimeTravel entries={entries} epochs={epochs} at={at} then={then} />
        {children?.cursor && (
          <p class="pager">
            <Link to={withQuery('/runs', { parent: runId })}>
              The first {MAX_CHILDREN} children are shown. List them all.
            </Link>
          </p>
        )}
      </Card>
      {epochs.length > 1 && (
        <Takeovers
          key={epochs.length}
          runId={runId}
          epochs={epochs}
          entries={entries}
          whole={whole}
          onChoose={choose}
        />
      )}
      <Signatures entries={entries} whole={whole} onChoose={choose} />
      <div class="columns">
        <Card title="Input and outcome">
          <div class="body">
            {start && <Payloads runId={runId} entry={start} only="input" />}
            {end && <Payloads runId={runId} entry={end} />}
            {run.completedAt === null && <p class="muted">The run has not ended.</p>}
          </div>
        </Card>
        <Streams runId={runId} streams={run.streams} />
      </div>
      <Entries
        runId={runId}
        entries={entries}
        whole={whole}
        at={at}
        certified={durability.witnesses > 0 ? durability.certified : Infinity}
        onChoose={choose}
      />
      {decisions.length > 0 && (
        <Card title="Gateway decisions" reportedBy="the gateways">
          <DecisionTable rows={decisions} />
        </Card>
      )}
    </>
  );
}

function Run({ journal, more }: { journal: Journal; more: () => void }): JSX.Element {
  const { run, entries } = journal;
  const nowMs = useNow();
  useExhibits(journal, () => {
    const { epochs, streams, pruned, ...rest } = run;
    const row = Object.fromEntries(Object.entries(rest).filter(([name]) => name !== 'durability')) as RunRow;
    return [{ runId: run.runId, row, epochs, streams, entries, pruned }];
  });
  return (
    <>
      <Summary run={run} nowMs={nowMs} />
      <VerifyBar scope="this run" />
      {run.damage && (
        <Notice tone="bad">
          The indexer reports that this journal fails the audit at entry {run.damage.position}.{' '}
          {run.damage.reason} <code>{run.damage.code}</code> What came before is shown.
        </Notice>
      )}
      {run.pruned > 0 && (
        <Notice tone="warn">
          The first {number(run.pruned)} entries have been pruned, and are shown as a cosigned checkpoint
          keeps them: without the arguments of finished steps, or the errors of attempts that were retried.
        </Notice>
      )}
      {entries.length < run.entries && (
        <Notice tone="warn">
          These are the first {number(entries.length)} of {number(run.entries)} entries.{' '}
          <button type="button" class="link" onClick={more}>
            Load more
          </button>
        </Notice>
      )}
      {entries.length > 0 && <Story journal={journal} nowMs={nowMs} />}
    </>
  );
}

export function RunPage({ runId }: { runId: string }): JSX.Element {
  const { more, ...loaded } = useJournal(runId, positionIn(useParams()) ?? 0);
  useTitle(loaded.data ? `${loaded.data.run.workflow} ${runId}` : runId);
  if (loaded.error?.code === 'RUN_NOT_FOUND')
    return (
      <section class="card">
        <Empty title="No such run">
          {loaded.error.message} It will show here once its creation is durable. Or{' '}
          <Link to="/runs">search the runs</Link>.
        </Empty>
      </section>
    );
  return <Await from={loaded}>{(journal) => <Run journal={journal} more={more} />}</Await>;
}
