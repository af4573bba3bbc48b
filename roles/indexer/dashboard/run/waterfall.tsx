import type { JSX } from 'preact';
import type { RunRow } from '../../fold/row.ts';
import type { ShownEntry, ShownEpoch } from '../../fold/shown.ts';
import { isOpen, type Span, type Story, type Stretch } from '../../fold/story.ts';
import { duration, number } from '../format.ts';
import { adjust, Link, runPage, useParams } from '../navigation.tsx';
import { Icon } from '../parts/icon.tsx';
import { Payloads } from './payloads.tsx';
import { type Scale, scaleOf } from './scale.ts';

const PAGE_ROWS = 100;
const MAX_ENTRIES_OF_SPAN = 12;

export interface WaterfallProps {
  runId: string;
  entries: ShownEntry[];
  epochs: ShownEpoch[];
  childRuns: RunRow[];
  /** All that is known, which fixes the rows and the scale, and the run as it stood at the chosen entry. */
  whole: Story;
  then: Story;
  /** Where what is still open ends. */
  endMs: number;
}

const placed = ({ at }: Scale, fromMs: number, toMs: number): JSX.CSSProperties => ({
  left: `${at(fromMs)}%`,
  width: `${at(toMs) - at(fromMs)}%`,
});

function Bars({
  span,
  scale,
  untilMs,
  isGhost,
}: {
  span: Span;
  scale: Scale;
  untilMs: number;
  isGhost?: boolean;
}): JSX.Element {
  const bar = ({ kind, fromMs, toMs }: Stretch, at: number): JSX.Element => (
    <i
      key={at}
      class={`bar ${kind === 'waiting' ? span.kind : kind}`}
      style={placed(scale, fromMs, toMs ?? untilMs)}
      title={`${kind}, ${duration((toMs ?? untilMs) - fromMs)}`}
    />
  );
  return (
    <span class={isGhost ? 'ghost' : undefined}>
      {span.stretches.map(bar)}
      {span.receipts.map((ms, at) => (
        <i key={at} class="receipt" style={{ left: `${scale.at(ms)}%` }} title="A payload was received" />
      ))}
    </span>
  );
}

function SpanRow({
  span,
  now,
  scale,
  props,
}: {
  span: Span;
  now: Span | undefined;
  scale: Scale;
  props: WaterfallProps;
}): JSX.Element {
  const { whole, then, endMs, runId, entries } = props;
  const [first = 0] = span.positions;
  const isChosen = useParams().get('open') === String(first);
  const isPast = then !== whole;
  const untilMs = isPast ? then.toMs : endMs;
  const [fromMs = 0, toMs] = [now?.stretches[0]?.fromMs, now?.stretches.at(-1)?.toMs];
  const told = (now?.positions ?? []).flatMap((position) => entries[position] ?? []);
  return (
    <li class={now ? undefined : 'later'}>
      <button
        type="button"
        class="row"
        aria-expanded={isChosen}
        onClick={() => adjust({ open: isChosen ? undefined : first })}
      >
        <span class="name">
          <Icon name={span.kind} />
          <bdi>{span.name}</bdi>
          {now && now.attempts > 1 && <span class="chip">{now.attempts} attempts</span>}
          <span class="unseen">, {now?.status ?? 'not yet called'}</span>
        </span>
        <span class="track">
          {isPast && <Bars span={span} scale={scale} untilMs={endMs} isGhost />}
          {now && <Bars span={now} scale={scale} untilMs={untilMs} />}
        </span>
        <span class={`length ${now && isOpen(now) && then.endedAtMs === null ? 'lasting' : ''}`}>
          {now && duration((toMs ?? untilMs) - fromMs)}
        </span>
      </button>
      {isChosen && (
        <div class="opened">
          <p class="mono muted">
            {span.id} · {now?.status ?? 'not yet called'}
          </p>
          {told.slice(-MAX_ENTRIES_OF_SPAN).map((entry) => (
            <Payloads key={entry.position} runId={runId} entry={entry} />
          ))}
        </div>
      )}
    </li>
  );
}

function ChildRow({
  child,
  scale,
  props: { whole, then, endMs },
}: {
  child: RunRow;
  scale: Scale;
  props: WaterfallProps;
}): JSX.Element {
  const [fromMs, toMs] = [
    Date.parse(child.createdAt),
    child.completedAt ? Date.parse(child.completedAt) : endMs,
  ];
  return (
    <li class={then !== whole && fromMs > then.toMs ? 'later' : undefined}>
      <Link class="row" to={runPage(child.runId)}>
        <span class="name">
          <Icon name="child" />
          <bdi>{child.workflow}</bdi> <span class="chip">child</span>
          <span class="unseen">, {child.status}</span>
        </span>
        <span class="track">
          <i class={`bar child ${child.status}`} style={placed(scale, fromMs, toMs)} title={child.status} />
        </span>
        <span class="length">{duration(toMs - fromMs)}</span>
      </Link>
    </li>
  );
}

/** Each epoch is a band. Between two lies the time in which the run wrote nothing, and changed hands. */
function Bands({
  scale,
  props: { whole, then, epochs, endMs },
}: {
  scale: Scale;
  props: WaterfallProps;
}): JSX.Element {
  return (
    <div class="bands">
      {whole.bands.map(({ epoch, fromMs, toMs }) => {
        const next = whole.bands[epoch + 1];
        const { executor, basis } = epochs[epoch] ?? {};
        return (
          <span key={epoch}>
            <span
              class={`band e${epoch % 2}`}
              style={placed(scale, fromMs, next ? toMs : endMs)}
              title={`Epoch ${epoch}, led by ${executor}${basis ? `, after a ${basis}` : ''}`}
            >
              <span>
                <b>{executor}</b> epoch {epoch}
              </span>
            </span>
            {next && (
              <span
                class="band takeover"
                style={placed(scale, toMs, next.fromMs)}
                title={`${duration(next.fromMs - toMs)} between the entries of two epochs`}
              >
                <span>
                  <b>{epochs[epoch + 1]?.basis}</b> {duration(next.fromMs - toMs)}
                </span>
              </span>
            )}
          </span>
        );
      })}
      {scale.folds.map(({ fromMs, toMs }) => (
        <span key={fromMs} class="fold" style={placed(scale, fromMs, toMs)}>
          <span>{duration(toMs - fromMs)}, folded</span>
        </span>
      ))}
      {scale.ticks.map((ms) => (
        <span key={ms} class="tick" style={{ left: `${scale.at(ms)}%` }}>
          <span>{ms === whole.fromMs ? '0' : duration(ms - whole.fromMs)}</span>
        </span>
      ))}
      {then !== whole && <span class="playhead" style={{ left: `${scale.at(then.toMs)}%` }} />}
    </div>
  );
}

export function Waterfall(props: WaterfallProps): JSX.Element {
  const { whole, then, entries, childRuns, endMs } = props;
  const scale = scaleOf([...entries.map(({ atMs }) => atMs), endMs].sort((a, b) => a - b));
  // A story's spans are in the order in which they opened, so an earlier story has the first of them.
  const rows = [
    ...whole.spans.map((span, at) => ({
      atMs: span.stretches[0]?.fromMs ?? 0,
      draw: () => (
        <SpanRow key={span.positions[0]} span={span} now={then.spans[at]} scale={scale} props={props} />
      ),
    })),
    ...childRuns.map((child) => ({
      atMs: Date.parse(child.createdAt),
      draw: () => <ChildRow key={child.runId} child={child} scale={scale} props={props} />,
    })),
  ].sort((a, b) => a.atMs - b.atMs);
  const lastPage = Math.max(0, Math.ceil(rows.length / PAGE_ROWS) - 1);
  const asked = useParams().get('rows');
  const following =
    then === whole ? 0 : Math.floor(rows.findLastIndex(({ atMs }) => atMs <= then.toMs) / PAGE_ROWS);
  const page = Math.max(0, Math.min(lastPage, asked === null ? following : Math.floor(Number(asked)) || 0));
  const start = page * PAGE_ROWS;
  return (
    <>
      <div class="waterfall">
        <Bands scale={scale} props={props} />
        <ol>{rows.slice(start, start + PAGE_ROWS).map(({ draw }) => draw())}</ol>
        {rows.length === 0 && (
          <p class="nothing muted">
            No step, sleep or hook {whole.endedAtMs === null ? 'yet' : 'was called'}.
          </p>
        )}
      </div>
      {lastPage > 0 && (
        <nav class="pager" aria-label="Rows of the timeline">
          <span class="muted">
            {number(start + 1)} to {number(Math.min(rows.length, start + PAGE_ROWS))} of {number(rows.length)}
          </span>
          <button type="button" disabled={page === 0} onClick={() => adjust({ rows: page - 1 })}>
            Earlier
          </button>
          <button type="button" disabled={page === lastPage} onClick={() => adjust({ rows: page + 1 })}>
            Later
          </button>
        </nav>
      )}
    </>
  );
}
