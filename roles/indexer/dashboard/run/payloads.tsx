import type { JSX } from 'preact';
import type { Payload } from '../../fold/payloads.ts';
import type { Sealed, ShownEntry } from '../../fold/shown.ts';
import { runPath } from '../api.ts';
import { bytes } from '../format.ts';
import { useAnswer } from '../loading.ts';
import { Await } from '../parts/card.tsx';
import { useExhibits } from '../verify/exhibits.ts';

const WHY_NOT = {
  sealed: 'Sealed. This indexer has the keys to the structure alone.',
  erased: 'Erased. The run asked for its keys to be destroyed.',
  large: 'Too large to show here. `freehold export --with-payloads` has it.',
  unreadable: 'It does not open, or is not a value of the SDK.',
};
const MAX_COLOURED_LENGTH = 20_000;
const ONE_LINE_LENGTH = 60;
const TOKENS = /("(?:[^"\\]|\\.)*":?|-?\d[\d.e+-]*|true|false|null)/;

export function Json({ value, isInline }: { value: unknown; isInline?: boolean }): JSX.Element {
  const line = JSON.stringify(value) ?? 'null';
  const text = isInline || line.length <= ONE_LINE_LENGTH ? line : JSON.stringify(value, null, 2);
  const classOf = (token: string): string =>
    token.endsWith(':') ? 'key' : token.startsWith('"') ? 'string' : 'literal';
  const parts = text.length > MAX_COLOURED_LENGTH ? [text] : text.split(TOKENS);
  return (
    <>
      {parts.map((part, at) =>
        at % 2 === 0 ? (
          part
        ) : (
          <span key={at} class={classOf(part)}>
            {part}
          </span>
        ),
      )}
    </>
  );
}

function Value({ payload, isError }: { payload: Payload; isError: boolean }): JSX.Element {
  if (payload.state !== 'open') return <p class="muted withheld">{WHY_NOT[payload.state]}</p>;
  const { name, message, stack, ...rest } = (
    isError && payload.value instanceof Object ? payload.value : {}
  ) as Record<string, unknown>;
  if (typeof message !== 'string')
    return (
      <pre tabIndex={0}>
        <Json value={payload.value} />
      </pre>
    );
  return (
    <pre tabIndex={0}>
      <b class="problem">{`${typeof name === 'string' ? name : 'Error'}: ${message}`}</b>
      {typeof stack === 'string' && (
        <span class="muted">{stack.slice(Math.max(0, stack.search(/\n\s+at /)))}</span>
      )}
      {Object.keys(rest).length > 0 && '\n'}
      {Object.keys(rest).length > 0 && <Json value={rest} />}
    </pre>
  );
}

function sealedIn({ op }: ShownEntry): [string, Sealed][] {
  const fields: [string, unknown][] = Object.entries(op.type === 'run.end' ? op.outcome : op);
  return fields.filter(
    (field): field is [string, Sealed] => field[1] instanceof Object && 'sealedBytes' in field[1],
  );
}

function Opened({
  runId,
  entry,
  sealed,
}: {
  runId: string;
  entry: ShownEntry;
  sealed: [string, Sealed][];
}): JSX.Element {
  const loaded = useAnswer<{ fields: Record<string, Payload> }>(runPath(runId, '/payloads'), {
    entry: entry.position,
  });
  useExhibits(loaded.data, ({ fields }) => [{ runId, payloads: [{ position: entry.position, fields }] }]);
  return (
    <Await from={loaded}>
      {({ fields }) =>
        sealed.map(([field, { sealedBytes }]) => (
          <div key={field} class="payload">
            <h3>
              {field}{' '}
              <span class="muted">
                entry {entry.position} · {bytes(sealedBytes)}
              </span>
            </h3>
            <Value payload={fields[field] ?? { state: 'unreadable' }} isError={field === 'error'} />
          </div>
        ))
      }
    </Await>
  );
}

/** The payloads of one entry, or `only` that field. */
export function Payloads({
  runId,
  entry,
  only,
}: {
  runId: string;
  entry: ShownEntry;
  only?: string;
}): JSX.Element | null {
  const sealed = sealedIn(entry).filter(([field]) => field === (only ?? field));
  // A closure may put an entry of a later epoch in the same place.
  return sealed.length > 0 ? (
    <Opened key={`${entry.epoch} ${entry.position}`} runId={runId} entry={entry} sealed={sealed} />
  ) : null;
}
