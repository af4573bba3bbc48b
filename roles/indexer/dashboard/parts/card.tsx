import type { ComponentChildren, JSX } from 'preact';
import type { Loaded } from '../loading.ts';
import { Icon } from './icon.tsx';

interface CardProps {
  title: string;
  /** Whose word it is. Without this, Verify checks it. */
  reportedBy?: string;
  aside?: ComponentChildren;
  children: ComponentChildren;
}

export function Reported({ by }: { by: string }): JSX.Element {
  return (
    <span class="reported" title="No proof covers this, and Verify does not check it.">
      reported by {by}
    </span>
  );
}

export function Card({ title, reportedBy, aside, children }: CardProps): JSX.Element {
  return (
    <section class="card" aria-label={title}>
      <header>
        <h2>{title}</h2>
        {reportedBy && <Reported by={reportedBy} />}
        {aside && <div class="aside">{aside}</div>}
      </header>
      {children}
    </section>
  );
}

export function Empty({ title, children }: { title: string; children?: ComponentChildren }): JSX.Element {
  return (
    <div class="empty">
      <strong>{title}</strong>
      {children && <p>{children}</p>}
    </div>
  );
}

export function Notice({
  tone,
  children,
}: {
  tone: 'warn' | 'bad';
  children: ComponentChildren;
}): JSX.Element {
  return (
    <div class={`notice ${tone}`} role="alert">
      <Icon name="alert" />
      <p>{children}</p>
    </div>
  );
}

/** Draws what has been loaded. A failure to refresh it is left to the banner that says the indexer is away. */
export function Await<T>({
  from,
  children,
}: {
  from: Loaded<T>;
  children: (data: T) => ComponentChildren;
}): JSX.Element {
  const { data, error } = from;
  const isWorthSaying = error && (data === undefined || error.code !== 'UNREACHABLE');
  return (
    <>
      {isWorthSaying && (
        <Notice tone="bad">
          {error.message} <code>{error.code}</code>
        </Notice>
      )}
      {data !== undefined && children(data)}
      {data === undefined && !error && (
        <div class="empty loading" aria-busy="true">
          Loading…
        </div>
      )}
    </>
  );
}

/** A table that scrolls sideways on a narrow window, also by keyboard. A heading that ends in `#` is of numbers. */
export function Table({
  label,
  columns,
  children,
}: {
  label: string;
  columns: string[];
  children: ComponentChildren;
}): JSX.Element {
  return (
    <div class="scroll" tabIndex={0} role="group" aria-label={label}>
      <table>
        <thead>
          <tr>
            {columns.map((column) => (
              <th key={column} scope="col" class={column.endsWith('#') ? 'num' : undefined}>
                {column.replace(/#$/, '')}
              </th>
            ))}
          </tr>
        </thead>
        <tbody>{children}</tbody>
      </table>
    </div>
  );
}
