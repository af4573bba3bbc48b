import type { JSX } from 'preact';
import type { ShownEntry, ShownEpoch } from '../../fold/shown.ts';
import { isOpen, type Story } from '../../fold/story.ts';
import { duration, number } from '../format.ts';
import { adjust } from '../navigation.tsx';
import { Icon } from '../parts/icon.tsx';
import { Pill } from '../parts/marks.tsx';
import { aboutEntry } from './entries.tsx';

const MAX_NAMED = 4;

interface TimeTravelProps {
  entries: ShownEntry[];
  epochs: ShownEpoch[];
  at: number;
  then: Story;
}

/** At the last entry the address names none, and so the page follows the run. */
export const travelTo = (position: number, last: number): void =>
  adjust({ at: position >= last ? undefined : Math.max(0, position), rows: undefined });

export function TimeTravel({ entries, epochs, at, then }: TimeTravelProps): JSX.Element {
  const last = entries.length - 1;
  const entry = entries[at];
  const told = entry ? `${entry.op.type} ${aboutEntry(entry, then)}` : '';
  const open =
    then.endedAtMs === null ? then.spans.filter(isOpen).map(({ name, status }) => `${name} (${status})`) : [];
  const others = open.length > MAX_NAMED ? ` and ${number(open.length - MAX_NAMED)} more` : '';
  return (
    <div class="travel">
      <div class="controls">
        <button
          type="button"
          aria-label="The entry before"
          disabled={at === 0}
          onClick={() => travelTo(at - 1, last)}
        >
          <Icon name="back" />
        </button>
        <button
          type="button"
          aria-label="The entry after"
          disabled={at === last}
          onClick={() => travelTo(at + 1, last)}
        >
          <Icon name="forward" />
        </button>
        <label for="travel">
          Entry <b>{number(at)}</b> <span class="muted">of {number(last)}</span>
        </label>
      </div>
      <input
        id="travel"
        type="range"
        min={0}
        max={last}
        value={at}
        aria-valuetext={`Entry ${at}: ${told}`}
        onInput={({ currentTarget }) => travelTo(currentTarget.valueAsNumber, last)}
      />
      <button type="button" class="latest" disabled={at === last} onClick={() => travelTo(last, last)}>
        Latest
      </button>
      <p class="state" aria-label="State at this entry">
        <Pill>{then.status}</Pill>
        <span>
          at {duration(then.toMs - then.fromMs)}, on <b>{epochs[then.epoch]?.executor}</b>, after{' '}
          <span class="mono">{told}</span>
        </span>
        {open.length > 0 && <span class="muted">Open: {open.slice(0, MAX_NAMED).join(', ') + others}</span>}
        {at < last &&
          Array.from(then.attributes, ([key, value]) => (
            <span key={key} class="chip">
              <span class="muted">{key}</span> <bdi>{value}</bdi>
            </span>
          ))}
      </p>
    </div>
  );
}
