import type { JSX } from 'preact';
import type { RunPage } from '../../../../core/engine/inquiry/run-filter.ts';
import type { Overview } from '../../catalog/overview.ts';
import type { RunRow } from '../../fold/row.ts';
import { useAnswer } from '../loading.ts';
import { changed, Link, useParams, useTitle } from '../navigation.tsx';
import { Await, Empty } from '../parts/card.tsx';
import { Download } from '../parts/marks.tsx';
import { RunTable } from '../parts/run-table.tsx';
import { withQuery } from '../query.ts';
import { VerifyBar } from '../verify/verify-bar.tsx';
import { NoRunsYet } from './overview.tsx';
import { filtersIn, RunFilters } from './run-filters.tsx';

const PAGE_RUNS = 25;
const NAMES_REFRESH_MS = 30_000;

function NoneFound({ hasMore }: { hasMore: boolean }): JSX.Element {
  if (hasMore)
    return (
      <Empty title="None among these">
        Thousands of runs were passed over. The next page searches on from there.
      </Empty>
    );
  return (
    <Empty title="No run matches">
      Names and values must match exactly. <Link to="/runs">Clear the filters</Link> to see every run.
    </Empty>
  );
}

export function RunsPage(): JSX.Element {
  const params = useParams();
  const [filters, cursor] = [filtersIn(params), params.get('cursor') ?? undefined];
  const page = useAnswer<RunPage<RunRow>>(
    '/api/runs',
    { ...filters, cursor, limit: PAGE_RUNS },
    { on: true },
  );
  const names = useAnswer<Overview>('/api/overview', { range: '15m' }, { everyMs: NAMES_REFRESH_MS });
  const isNarrowed = withQuery('', { ...filters, cursor }) !== '';
  useTitle('Runs');
  return (
    <>
      <header class="heading">
        <h1>Runs</h1>
        <div class="actions">
          <Download url={withQuery('/api/runs.csv', { ...filters, cursor })} name="runs.csv">
            CSV
          </Download>
        </div>
      </header>
      <RunFilters workflows={names.data?.workflows.map(({ workflow }) => workflow) ?? []} />
      <section class="card" aria-label="Runs that match">
        <Await from={page}>
          {({ data, cursor: next }) => (
            <>
              {data.length > 0 ? (
                <RunTable rows={data} />
              ) : isNarrowed ? (
                <NoneFound hasMore={next !== null} />
              ) : (
                <NoRunsYet />
              )}
              {(cursor ?? next) && (
                <nav class="pager" aria-label="Pages">
                  {cursor && (
                    <Link class="button" to={changed({ cursor: undefined })}>
                      First page
                    </Link>
                  )}
                  {next && (
                    <Link class="button" to={changed({ cursor: next })}>
                      Next page
                    </Link>
                  )}
                </nav>
              )}
            </>
          )}
        </Await>
      </section>
      {page.data && page.data.data.length > 0 && (
        <>
          <VerifyBar key={params.toString()} scope="each of these runs" />
          <p class="footnote">
            A proof shows that a run is as it is listed. Only a second indexer can show that none is left out.
          </p>
        </>
      )}
    </>
  );
}
