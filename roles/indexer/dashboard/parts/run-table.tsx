import type { JSX } from 'preact';
import type { RunRow } from '../../fold/row.ts';
import { counted, duration } from '../format.ts';
import { useNow } from '../loading.ts';
import { Link, runPage } from '../navigation.tsx';
import { useExhibits } from '../verify/exhibits.ts';
import { Table } from './card.tsx';
import { Pill, Time } from './marks.tsx';

export const standingOf = (row: RunRow): string => (row.damage ? 'damaged' : row.status);
export const lengthOf = (row: RunRow, nowMs: number): string =>
  duration((row.completedAt ? Date.parse(row.completedAt) : nowMs) - Date.parse(row.createdAt));

/** What it waits for, or how it went. */
function Doing({ row, nowMs }: { row: RunRow; nowMs: number }): JSX.Element {
  if (row.damage) return <>fails the audit at entry {row.damage.position}</>;
  if (row.status === 'failed') return <>{row.errorName ?? row.errorCode}</>;
  if (row.wakeAt)
    return (
      <>
        wakes <Time at={row.wakeAt} nowMs={nowMs} />
      </>
    );
  if (row.openSteps > 0) return <>{counted(row.openSteps, 'step')} under way</>;
  return <>{row.openHooks > 0 ? `awaits ${counted(row.openHooks, 'hook')}` : counted(row.steps, 'step')}</>;
}

export function RunTable({ rows }: { rows: RunRow[] }): JSX.Element {
  const nowMs = useNow();
  useExhibits(rows, () => rows.map((row) => ({ runId: row.runId, row })));
  return (
    <div class="runs">
      <Table label="Runs" columns={['Workflow', 'Status', 'Detail', 'Executor', 'Created#', 'Duration#']}>
        {rows.map((row) => (
          <tr key={row.runId}>
            <td>
              <Link to={runPage(row.runId)} class="run-link">
                <bdi>{row.workflow || 'unreadable'}</bdi> <span class="mono muted">{row.runId}</span>
              </Link>
            </td>
            <td>
              <Pill>{standingOf(row)}</Pill>
            </td>
            <td class="muted clip">
              <Doing row={row} nowMs={nowMs} />
            </td>
            <td>
              {row.executor} {row.epoch > 0 && <span class="chip">epoch {row.epoch}</span>}
            </td>
            <td class="num muted">
              <Time at={row.createdAt} nowMs={nowMs} />
            </td>
            <td class="num">{lengthOf(row, nowMs)}</td>
          </tr>
        ))}
      </Table>
    </div>
  );
}
