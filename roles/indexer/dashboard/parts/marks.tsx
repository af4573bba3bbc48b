import type { ComponentChildren, JSX } from 'preact';
import { useState } from 'preact/hooks';
import { download } from '../api.ts';
import { dateTime, relative } from '../format.ts';
import { Icon } from './icon.tsx';

const TONES: Record<string, string[]> = {
  good: ['completed', 'ready', 'forwarded', 'pass'],
  busy: ['running', 'replayed', 'open'],
  warn: ['retrying', 'waiting', 'impaired', 'not ready'],
  bad: ['failed', 'damaged', 'conflict', 'unreachable', 'refused', 'wrong'],
};

export function Pill({ children: state }: { children: string }): JSX.Element {
  const tone = Object.keys(TONES).find((each) => TONES[each]?.includes(state)) ?? 'plain';
  return <span class={`pill ${tone}`}>{state}</span>;
}

export function Time({ at, nowMs }: { at: string; nowMs: number }): JSX.Element {
  const ms = Date.parse(at);
  return (
    <time dateTime={at} title={dateTime(ms)}>
      {Number.isNaN(ms) ? at : relative(ms, nowMs)}
    </time>
  );
}

export function Fact({
  label,
  note,
  children,
}: {
  label: ComponentChildren;
  note?: ComponentChildren;
  children: ComponentChildren;
}): JSX.Element {
  return (
    <div class="fact">
      <dt>{label}</dt>
      <dd>{children}</dd>
      {note && <dd class="note">{note}</dd>}
    </div>
  );
}

export function Download({
  url,
  name,
  children,
}: {
  url: string;
  name: string;
  children: string;
}): JSX.Element {
  const [problem, setProblem] = useState('');
  const save = (): void => {
    setProblem('');
    download(url, name).catch((error: Error) => setProblem(error.message));
  };
  return (
    <>
      {problem && (
        <span class="problem" role="alert">
          {problem}
        </span>
      )}
      <button type="button" onClick={save}>
        <Icon name="download" />
        {children}
      </button>
    </>
  );
}
