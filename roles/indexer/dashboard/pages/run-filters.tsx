import type { JSX } from 'preact';
import { dateTime } from '../format.ts';
import { changed, go, Link, runPage, useParams } from '../navigation.tsx';
import { Icon } from '../parts/icon.tsx';
import type { Query } from '../query.ts';
import { about } from '../session.ts';
import { useSignal } from '../signal.ts';

const HOUR_MS = 3_600_000;
const STATUSES = ['pending', 'running', 'completed', 'failed', 'cancelled'];
const SPANS: [label: string, ms: number][] = [
  ['hour', HOUR_MS],
  ['24 hours', 24 * HOUR_MS],
  ['7 days', 168 * HOUR_MS],
];
/** By the parameter of the API. */
const LABELS: Record<string, string> = {
  status: 'status',
  workflow: 'workflow',
  executor: 'executor',
  error: 'error',
  attribute: 'attribute',
  parent: 'parent',
  since: 'created since',
  until: 'created before',
  wake_after: 'wakes after',
  wake_before: 'wakes before',
  damaged: 'damaged',
};
const TIMES = ['since', 'until', 'wake_after', 'wake_before'];

export const filtersIn = (params: URLSearchParams): Query =>
  Object.fromEntries(Object.keys(LABELS).map((name) => [name, params.getAll(name)]));

const narrowed = (query: Query): URL => changed({ ...query, cursor: undefined });

/** A run's id opens it. Otherwise the text is `filter:value`, `key=value` or the name of a workflow. */
function search(typed: string, params: URLSearchParams): void {
  const text = typed.trim();
  const [, name = '', value = ''] = /^(\w+):\s*(.+)$/s.exec(text) ?? [];
  if (/^wrun_\w+$/.test(text)) go(runPage(text));
  else if (Object.hasOwn(LABELS, name) && name !== 'attribute') go(narrowed({ [name]: value }));
  else if (text.includes('='))
    go(narrowed({ attribute: [...new Set([...params.getAll('attribute'), text])] }));
  else if (text) go(narrowed({ workflow: text }));
}

function Choice({ name, any, options }: { name: string; any: string; options: string[] }): JSX.Element {
  const value = useParams().get(name) ?? '';
  return (
    <select
      aria-label={name}
      value={value}
      onChange={({ currentTarget }) => go(narrowed({ [name]: currentTarget.value || undefined }))}
    >
      <option value="">{any}</option>
      {[...new Set([...options, value])].filter(Boolean).map((option) => (
        <option key={option}>{option}</option>
      ))}
    </select>
  );
}

function When(): JSX.Element {
  function choose({ currentTarget }: { currentTarget: HTMLSelectElement }): void {
    const [name = '', ms] = currentTarget.value.split(' ');
    const cleared = Object.fromEntries(TIMES.map((each) => [each, undefined]));
    currentTarget.value = '';
    if (name) go(narrowed({ ...cleared, [name]: new Date(Date.now() + Number(ms)).toISOString() }));
  }
  return (
    <select aria-label="time" onChange={choose}>
      <option value="">Time…</option>
      {SPANS.map(([label, ms]) => (
        <option key={label} value={`since ${-ms}`}>
          Created in the last {label}
        </option>
      ))}
      {SPANS.map(([label, ms]) => (
        <option key={label} value={`wake_before ${ms}`}>
          Wakes in the next {label}
        </option>
      ))}
    </select>
  );
}

export function RunFilters({ workflows }: { workflows: string[] }): JSX.Element {
  const params = useParams();
  const executors = useSignal(about)?.executors ?? [];
  const active = [...params].filter(([name]) => Object.hasOwn(LABELS, name));
  return (
    <div class="filters">
      <form
        role="search"
        onSubmit={(event) => {
          event.preventDefault();
          search(event.currentTarget.querySelector('input')?.value ?? '', params);
          event.currentTarget.reset();
        }}
      >
        <Icon name="search" />
        <input
          type="search"
          aria-label="Search runs"
          placeholder="Run id, workflow, key=value or error:TypeError"
          spellcheck={false}
          autocomplete="off"
        />
        <kbd aria-hidden="true">/</kbd>
      </form>
      <Choice name="status" any="Any status" options={STATUSES} />
      <Choice name="workflow" any="Any workflow" options={workflows} />
      <Choice name="executor" any="Any executor" options={executors} />
      <When />
      {active.length > 0 && (
        <p class="chips">
          {active.map(([name, value]) => (
            <Link
              key={name + value}
              class="chip"
              title="Remove this filter"
              to={narrowed({ [name]: params.getAll(name).filter((each) => each !== value) })}
            >
              <span class="muted">{LABELS[name]}</span>{' '}
              <bdi>{TIMES.includes(name) && Date.parse(value) ? dateTime(Date.parse(value)) : value}</bdi>
              <Icon name="close" />
            </Link>
          ))}
          <Link to="/runs">Clear all</Link>
        </p>
      )}
    </div>
  );
}
