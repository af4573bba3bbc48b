import type { JSX } from 'preact';
import type { Decisions } from '../../api/schemas.ts';
import { short } from '../format.ts';
import { useNow } from '../loading.ts';
import { Link, runPage } from '../navigation.tsx';
import { Table } from './card.tsx';
import { Pill, Time } from './marks.tsx';

export function DecisionTable({
  rows,
  namesRuns,
}: {
  rows: Decisions['data'];
  namesRuns?: boolean;
}): JSX.Element {
  const nowMs = useNow();
  const columns = ['Decision', 'Reason', 'Request', ...(namesRuns ? ['Run'] : []), 'Caller', 'When#'];
  return (
    <div class="tall">
      <Table label="Decisions" columns={columns}>
        {rows.map(({ at, decision, reason, upstream, method, path, runId, epoch, executor }, index) => (
          <tr key={index}>
            <td>
              <Pill>{decision}</Pill>
            </td>
            <td class="mono">{reason}</td>
            <td class="clip">
              {upstream} <span class="mono muted">{`${method} ${path}`}</span>
            </td>
            {namesRuns && (
              <td class="mono">
                <Link to={runPage(runId)}>{runId}</Link>
              </td>
            )}
            <td>
              {short(executor)} {epoch !== null && <span class="chip">epoch {epoch}</span>}
            </td>
            <td class="num muted">
              <Time at={at} nowMs={nowMs} />
            </td>
          </tr>
        ))}
      </Table>
    </div>
  );
}
