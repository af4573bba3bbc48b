import type { JSX } from 'preact';
import type { Overview, Range } from '../../catalog/overview.ts';
import type { Flow } from '../../catalog/tallies.ts';
import { counted, duration, number } from '../format.ts';
import { useAnswer } from '../loading.ts';
import { changed, go, Link, useParams, useTitle } from '../navigation.tsx';
import { Await, Card, Empty, Notice, Reported, Table } from '../parts/card.tsx';
import { Chart, type Series } from '../parts/chart.tsx';
import { Fact } from '../parts/marks.tsx';
import { withQuery } from '../query.ts';

const RANGES: Record<Range, string> = {
  '15m': '15 minutes',
  '1h': 'hour',
  '24h': '24 hours',
  '7d': '7 days',
  '30d': '30 days',
};
const REFRESH_MS = 30_000;

export function NoRunsYet(): JSX.Element {
  return (
    <Empty title="No runs yet">
      Start one with <code>freehold start WORKFLOW</code>. It shows here as soon as it is durable.
    </Empty>
  );
}

function Charts({ overview: { bars, total, barMs } }: { overview: Overview }): JSX.Element {
  const series = (name: string, tone: string, read: (flow: Flow) => number | null): Series => ({
    name,
    tone,
    values: bars.map(read),
    overall: read(total),
  });
  const starts = bars.map(({ fromMs }) => fromMs);
  const common = { starts, barMs };
  const open = (at: number): void => {
    const [since, until] = [0, barMs].map((offset) => new Date((starts[at] ?? 0) + offset).toISOString());
    go(withQuery('/runs', { since, until }));
  };
  return (
    <>
      <Card title="Throughput" aside={`Each bar is ${duration(barMs)}`}>
        <Chart
          {...common}
          label="Runs started"
          kind="bars"
          series={[series('Started', 'accent', (flow) => flow.started)]}
          format={number}
          whenBlank="No run started in this time"
          onOpen={open}
        />
      </Card>
      <div class="columns">
        <Card title="Failures" aside="By when they ended">
          <Chart
            {...common}
            label="Runs that failed or were cancelled"
            kind="bars"
            series={[
              series('Failed', 'bad', (flow) => flow.failed),
              series('Cancelled', 'plain', (flow) => flow.cancelled),
            ]}
            format={number}
            whenBlank="No run failed in this time"
          />
        </Card>
        <Card title="Latency" aside="From creation to completion">
          <Chart
            {...common}
            label="Latency"
            kind="lines"
            series={(['p50', 'p90', 'p99'] as const).map((name, at) =>
              series(name, ['accent', 'busy', 'warn'][at] ?? '', (flow) => flow.latencyMs?.[name] ?? null),
            )}
            format={duration}
            whenBlank="No run completed in this time"
          />
        </Card>
      </div>
    </>
  );
}

function Workflows({ workflows }: Pick<Overview, 'workflows'>): JSX.Element {
  const statuses = ['pending', 'running', 'completed', 'failed', 'cancelled'] as const;
  return (
    <Card title="Workflows" aside="All runs, however old">
      <Table
        label="Workflows"
        columns={['Name', 'Pending#', 'Running#', 'Completed#', 'Failed#', 'Cancelled#']}
      >
        {workflows.map(({ workflow, ...counts }) => (
          <tr key={workflow}>
            <td class="clip">
              <Link to={withQuery('/runs', workflow ? { workflow } : { damaged: 'true' })}>
                {workflow || 'unreadable'}
              </Link>
            </td>
            {statuses.map((status) => (
              <td key={status} class="num">
                {counts[status] === 0 ? (
                  <span class="muted">–</span>
                ) : (
                  <Link
                    class={status === 'failed' ? 'problem' : 'quiet'}
                    to={withQuery('/runs', { workflow, status })}
                  >
                    {number(counts[status])}
                  </Link>
                )}
              </td>
            ))}
          </tr>
        ))}
      </Table>
    </Card>
  );
}

function Figures({ overview, period }: { overview: Overview; period: string }): JSX.Element {
  const { runs, total, workflows } = overview;
  const ended = total.completed + total.failed + total.cancelled;
  if (workflows.length === 0)
    return (
      <section class="card">
        <NoRunsYet />
      </section>
    );
  return (
    <>
      {runs.damaged > 0 && (
        <Notice tone="bad">
          <Link to="/runs?damaged=true">
            {counted(runs.damaged, 'journal fails', 'journals fail')} the audit.
          </Link>{' '}
          The other runs are not affected.
        </Notice>
      )}
      <dl class="facts large">
        <Fact label="Under way" note="right now">
          <Link class="quiet" to="/runs?status=running">
            {number(runs.running + runs.pending)}
          </Link>
        </Fact>
        <Fact label="Completed" note={`in the last ${period}`}>
          {number(total.completed)}
        </Fact>
        <Fact
          label="Failed"
          note={
            ended > 0
              ? `${((100 * total.failed) / ended).toFixed(1)}% of those that ended`
              : `in the last ${period}`
          }
        >
          <Link class={total.failed > 0 ? 'problem' : 'quiet'} to="/runs?status=failed">
            {number(total.failed)}
          </Link>
        </Fact>
        <Fact
          label="Median latency"
          note={total.latencyMs ? `${duration(total.latencyMs.p99)} at p99` : 'no run has completed'}
        >
          {total.latencyMs ? duration(total.latencyMs.p50) : '–'}
        </Fact>
      </dl>
      <Charts overview={overview} />
      <Workflows workflows={workflows} />
    </>
  );
}

export function OverviewPage(): JSX.Element {
  const asked = useParams().get('range') ?? '';
  const range = Object.hasOwn(RANGES, asked) ? (asked as Range) : '1h';
  const overview = useAnswer<Overview>('/api/overview', { range }, { on: true, everyMs: REFRESH_MS });
  useTitle('Overview');
  return (
    <>
      <header class="heading">
        <h1>Overview</h1>
        <Reported by="the indexer" />
        <nav class="segments" aria-label="Range of time">
          {Object.keys(RANGES).map((each) => (
            <Link key={each} to={changed({ range: each })} isCurrent={each === range}>
              {each}
            </Link>
          ))}
        </nav>
      </header>
      <Await from={overview}>{(data) => <Figures overview={data} period={RANGES[range]} />}</Await>
    </>
  );
}
