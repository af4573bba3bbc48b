import type { JSX } from 'preact';
import { useEffect, useRef, useState } from 'preact/hooks';
import type { ShownStream } from '../../fold/shown.ts';
import type { ChunkPage } from '../../reading.ts';
import { runPath } from '../api.ts';
import { counted, streamLabel } from '../format.ts';
import { useAnswer } from '../loading.ts';
import { adjust, useParams } from '../navigation.tsx';
import { Await, Card, Empty } from '../parts/card.tsx';
import { Pill } from '../parts/marks.tsx';
import { useExhibits } from '../verify/exhibits.ts';
import { Json } from './payloads.tsx';

const PAGE_CHUNKS = 100;
/** Verify passes over such a chunk, so the indexer must not choose the words. */
const WITHHELD = ['sealed', 'erased', 'large'];

function Chunks({ runId, name }: { runId: string; name: string }): JSX.Element {
  // Counted from the end, it follows what is written.
  const [from, setFrom] = useState(-PAGE_CHUNKS);
  const loaded = useAnswer<ChunkPage>(
    runPath(runId, '/stream'),
    { name, from, limit: PAGE_CHUNKS },
    { on: runId },
  );
  useExhibits(loaded.data, ({ start, data }) => [{ runId, chunks: [{ name, start, data }] }]);
  const list = useRef<HTMLOListElement>(null);
  useEffect(() => void (from < 0 && list.current?.scrollTo(0, list.current.scrollHeight)), [loaded.data]);
  return (
    <Await from={loaded}>
      {({ data, start, length }) => (
        <>
          {data.length === 0 && <Empty title="Nothing has been written to it" />}
          <ol class="chunks" ref={list} tabIndex={0} aria-label="Chunks" hidden={data.length === 0}>
            {data.map(({ state, value }, offset) => (
              <li key={start + offset}>
                <span class="muted">{start + offset}</span>
                <span>
                  {state !== 'open' ? (
                    <i class="muted">{WITHHELD.includes(state) ? state : 'unreadable'}</i>
                  ) : typeof value === 'string' ? (
                    value
                  ) : (
                    <Json value={value} isInline />
                  )}
                </span>
              </li>
            ))}
          </ol>
          {data.length < length && (
            <nav class="pager" aria-label="Chunks of the stream">
              <span class="muted">{counted(length, 'chunk')}</span>
              <button
                type="button"
                disabled={start === 0}
                onClick={() => setFrom(Math.max(0, start - data.length))}
              >
                Earlier
              </button>
              <button
                type="button"
                disabled={start + data.length >= length}
                onClick={() => setFrom(start + data.length)}
              >
                Later
              </button>
              <button type="button" disabled={from < 0} onClick={() => setFrom(-PAGE_CHUNKS)}>
                Follow
              </button>
            </nav>
          )}
        </>
      )}
    </Await>
  );
}

export function Streams({ runId, streams }: { runId: string; streams: ShownStream[] }): JSX.Element | null {
  const asked = useParams().get('stream');
  const chosen = streams.find(({ name }) => name === asked) ?? streams[0];
  if (!chosen) return null;
  const choice = (
    <>
      {streams.length > 1 ? (
        <select
          aria-label="Stream"
          value={chosen.name}
          onChange={({ currentTarget }) => adjust({ stream: currentTarget.value })}
        >
          {streams.map(({ name }) => (
            <option key={name} value={name}>
              {streamLabel(name)}
            </option>
          ))}
        </select>
      ) : (
        <bdi>{streamLabel(chosen.name)}</bdi>
      )}
      <Pill>{chosen.closed ? 'closed' : 'open'}</Pill>
    </>
  );
  return (
    <Card title="Streams" aside={choice}>
      <Chunks key={chosen.name} runId={runId} name={chosen.name} />
    </Card>
  );
}
