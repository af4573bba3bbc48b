import type { JSX } from 'preact';
import type { RunDetail } from '../../api/schemas.ts';
import { runPath } from '../api.ts';
import { counted, dateTime, number, short } from '../format.ts';
import { Link, runPage } from '../navigation.tsx';
import { Reported } from '../parts/card.tsx';
import { Download, Fact, Pill, Time } from '../parts/marks.tsx';
import { lengthOf, standingOf } from '../parts/run-table.tsx';
import { withQuery } from '../query.ts';

const LINEAGE = ['$parentRunId', '$rootRunId'];

function Durability({ run: { ack, entries, durability } }: { run: RunDetail }): JSX.Element {
  const { witnesses, needed, certified } = durability;
  if (witnesses === 0)
    return (
      <Fact label="Durable" note="the circle has no witnesses">
        On one disk
      </Fact>
    );
  return (
    <Fact
      label={
        <>
          Durable <Reported by="the witnesses" />
        </>
      }
      note={`on ${needed} of ${counted(witnesses, 'witness', 'witnesses')} · ${ack}`}
    >
      {certified < entries ? `${number(certified)} of` : 'All'} {counted(entries, 'entry', 'entries')}
    </Fact>
  );
}

export function Summary({ run, nowMs }: { run: RunDetail; nowMs: number }): JSX.Element {
  const { runId, workflow, attributes, createdAt, wakeAt } = run;
  const parent = attributes[LINEAGE[0] ?? ''];
  const own = Object.entries(attributes).filter(([key]) => !LINEAGE.includes(key));
  const wakes = wakeAt && (
    <>
      wakes <Time at={wakeAt} nowMs={nowMs} />
    </>
  );
  return (
    <>
      <header class="heading">
        <h1>
          <Link class="quiet" title={run.workflowId} to={withQuery('/runs', workflow ? { workflow } : {})}>
            {workflow || 'unreadable'}
          </Link>
        </h1>
        <Pill>{standingOf(run)}</Pill>
        <span class="mono muted selectable">{runId}</span>
        <div class="actions">
          <Download url={runPath(runId, '/export')} name={`${runId}.freehold`}>
            Export
          </Download>
        </div>
        {(parent ?? own.length > 0) && (
          <p class="chips">
            {parent && (
              <Link class="chip" to={runPage(parent)}>
                <span class="muted">child of</span> <bdi class="mono">{parent}</bdi>
              </Link>
            )}
            {own.map(([key, value]) => (
              <Link key={key} class="chip" to={withQuery('/runs', { attribute: `${key}=${value}` })}>
                <bdi class="muted">{key}</bdi> <bdi>{value}</bdi>
              </Link>
            ))}
          </p>
        )}
      </header>
      <dl class="facts">
        <Fact label="Created" note={<Time at={createdAt} nowMs={nowMs} />}>
          {dateTime(Date.parse(createdAt))}
        </Fact>
        <Fact
          label={run.completedAt ? 'Took' : 'So far'}
          note={wakes ?? `${counted(run.steps, 'step')}, on ${short(run.deploymentId) || 'unknown code'}`}
        >
          {lengthOf(run, nowMs)}
        </Fact>
        <Fact
          label="Executor"
          note={run.epoch > 0 ? `epoch ${run.epoch}, after ${counted(run.epoch, 'takeover')}` : 'epoch 0'}
        >
          {run.executor}
        </Fact>
        <Durability run={run} />
      </dl>
    </>
  );
}
