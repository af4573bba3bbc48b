import type { JSX } from 'preact';
import { useEffect, useRef } from 'preact/hooks';
import type { ShownEntry } from '../../fold/shown.ts';
import { type Story, subjectOf } from '../../fold/story.ts';
import { counted, dateTime, duration, streamLabel } from '../format.ts';
import { Card, Table } from '../parts/card.tsx';
import { Json, Payloads } from './payloads.tsx';

/** So many are drawn on either side of the chosen one. */
const REACH = 100;
const names = new WeakMap<Story, Map<string, string>>();

export function aboutEntry(entry: ShownEntry, story: Story): string {
  if (entry.op.type === 'stream.open' || entry.op.type === 'stream.close') return streamLabel(entry.op.name);
  const known = names.get(story) ?? new Map(story.spans.map(({ id, name }) => [id, name]));
  names.set(story, known);
  return subjectOf(entry, known);
}

interface EntriesProps {
  runId: string;
  entries: ShownEntry[];
  whole: Story;
  at: number;
  /** The entries from here on may yet be dropped by a takeover. */
  certified: number;
  onChoose: (position: number) => void;
}

export function Entries({ runId, entries, whole, at, certified, onChoose }: EntriesProps): JSX.Element {
  const list = useRef<HTMLDivElement>(null);
  useEffect(() => {
    // Only the list moves. scrollIntoView would take the page along.
    const [box, row] = [
      list.current?.querySelector('.scroll'),
      list.current?.querySelector<HTMLElement>('.chosen'),
    ];
    const isHidden =
      box &&
      row &&
      Math.abs(row.offsetTop - box.scrollTop - box.clientHeight / 2) >
        box.clientHeight / 2 - 2 * row.clientHeight;
    if (isHidden) box.scrollTop = row.offsetTop - box.clientHeight / 2;
  }, [at]);
  const chosen = entries[at];
  return (
    <div class="columns">
      <Card title="Journal" aside={counted(entries.length, 'entry', 'entries')}>
        <div class="tall journal" ref={list}>
          <Table label="Entries" columns={['Entry#', 'Type', 'About', 'At#']}>
            {entries.slice(Math.max(0, at - REACH), at + REACH).map((entry) => (
              <tr
                key={entry.position}
                class={`${entry.position === at ? 'chosen' : ''} e${entry.epoch % 2}`}
                onClick={() => onChoose(entry.position)}
              >
                <td class="num muted">{entry.position}</td>
                <td>
                  <button
                    type="button"
                    class={`link mono ${entry.op.type === 'transcript.commit' ? 'muted' : ''}`}
                    tabIndex={entry.position === at ? 0 : -1}
                  >
                    {entry.op.type}
                  </button>
                </td>
                <td class="muted clip">
                  {entry.position >= certified && <span class="chip">not certified</span>}{' '}
                  {aboutEntry(entry, whole)}
                </td>
                <td class="num muted">{duration(entry.atMs - whole.fromMs)}</td>
              </tr>
            ))}
          </Table>
        </div>
      </Card>
      {chosen && (
        <Card title={`Entry ${at}`} aside={`${dateTime(chosen.atMs)} · epoch ${chosen.epoch}`}>
          <div class="body inspector">
            <Payloads runId={runId} entry={chosen} />
            <div class="payload">
              <h3>fields</h3>
              <pre tabIndex={0}>
                <Json value={chosen.op} />
              </pre>
            </div>
          </div>
        </Card>
      )}
    </div>
  );
}
