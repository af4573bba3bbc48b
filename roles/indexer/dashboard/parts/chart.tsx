import type { JSX } from 'preact';
import { useState } from 'preact/hooks';
import { clock, day, roundUp } from '../format.ts';

const DAY_MS = 86_400_000;

export interface Series {
  name: string;
  tone: string;
  /** One for each period. Null where there is nothing to measure. */
  values: (number | null)[];
  /** Over the whole range. */
  overall: number | null;
}

interface ChartProps {
  label: string;
  /** Bars are stacked. */
  kind: 'bars' | 'lines';
  series: Series[];
  starts: number[];
  barMs: number;
  format: (value: number) => string;
  /** Said across a chart that has nothing in it. */
  whenBlank: string;
  onOpen?: (period: number) => void;
}

function Lines({ series, top }: { series: Series[]; top: number }): JSX.Element {
  return (
    <svg viewBox="0 0 100 100" preserveAspectRatio="none" aria-hidden="true">
      {series.map(({ name, tone, values }) => {
        const points = values.map(
          (value, at) =>
            value !== null && `${((at + 0.5) * 100) / values.length} ${100 - (value * 100) / top}`,
        );
        const line = points
          .map((point, at) => (point ? `${points[at - 1] ? 'L' : 'M'}${point}` : ''))
          .join('');
        // A period between two empty ones would otherwise not show.
        const dots = points
          .map((point, at) => (point && !points[at - 1] && !points[at + 1] ? `M${point}h0` : ''))
          .join('');
        return (
          <g key={name} class={tone}>
            <path d={line} />
            <path d={dots} class="dots" />
          </g>
        );
      })}
    </svg>
  );
}

/** The legend gives the figures of the period under the pointer, which the arrow keys also move. */
export function Chart({
  label,
  kind,
  series,
  starts,
  barMs,
  format,
  whenBlank,
  onOpen,
}: ChartProps): JSX.Element {
  const [chosen, choose] = useState<number>();
  const heights = starts.map((_, at) => {
    const values = series.map((each) => each.values[at] ?? 0);
    return kind === 'bars' ? values.reduce((sum, value) => sum + value, 0) : Math.max(...values);
  });
  const highest = Math.max(...heights);
  const top = 2 * roundUp(highest / 2);
  const spansDays = barMs * starts.length > DAY_MS;
  const nameOf = (at: number): string => (spansDays ? day : clock)(starts[at] ?? 0);
  const last = starts.length - 1;

  function onKeyDown(event: KeyboardEvent): void {
    const at = chosen ?? last;
    const moves: Record<string, number> = { ArrowLeft: at - 1, ArrowRight: at + 1, Home: 0, End: last };
    const next = moves[event.key];
    if (event.key === 'Enter') onOpen?.(at);
    if (next === undefined) return;
    event.preventDefault();
    choose(Math.max(0, Math.min(last, next)));
  }

  return (
    <div class="chart">
      <p class="legend" aria-live={chosen === undefined ? 'off' : 'polite'}>
        {series.map(({ name, tone, values, overall }) => {
          const value = chosen === undefined ? overall : (values[chosen] ?? null);
          return (
            <span key={name} class={tone}>
              {name} <b>{value === null ? '–' : format(value)}</b>
            </span>
          );
        })}
        {chosen !== undefined && <time>{`${day(starts[chosen] ?? 0)}, ${clock(starts[chosen] ?? 0)}`}</time>}
      </p>
      <div class="scale" aria-hidden="true">
        {[top, top / 2, 0].map((value) => (
          <span key={value}>{highest > 0 && (value > 0 ? format(value) : 0)}</span>
        ))}
      </div>
      <div
        class={`plot ${onOpen ? 'opens' : ''}`}
        role="group"
        aria-label={`${label}. The arrow keys move through the periods.`}
        tabIndex={0}
        onKeyDown={onKeyDown}
        onFocus={() => choose(chosen ?? last)}
        onBlur={() => choose(undefined)}
        onMouseLeave={() => choose(undefined)}
      >
        {starts.map((start, at) => (
          <div
            key={start}
            class={`period ${at === chosen ? 'chosen' : ''}`}
            onMouseEnter={() => choose(at)}
            onClick={() => onOpen?.(at)}
          >
            {kind === 'bars' &&
              series.map(({ name, tone, values }) =>
                values[at] ? (
                  <i key={name} class={tone} style={{ height: `${(values[at] * 100) / top}%` }} />
                ) : null,
              )}
          </div>
        ))}
        {kind === 'lines' && <Lines series={series} top={top} />}
        {highest === 0 && <span class="blank">{whenBlank}</span>}
      </div>
      <div class="times" aria-hidden="true">
        {[0, last >> 1, last].map((at) => (
          <span key={at}>{nameOf(at)}</span>
        ))}
      </div>
    </div>
  );
}
