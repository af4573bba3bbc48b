// Each part of a page notes here the very objects that it draws, and Verify checks those. So it cannot pass on a
// second, honest answer while the page shows another.
import { useLayoutEffect } from 'preact/hooks';
import type { View } from '../../proof/verify-view.ts';
import { Signal } from '../signal.ts';

export type Exhibit = { runId: string } & Partial<View>;

export const exhibits = new Signal<Exhibit[]>([]);

/** `drawn` is what the component draws, and `describe` says what it claims. */
export function useExhibits<T>(drawn: T | undefined, describe: (drawn: T) => Exhibit[]): void {
  useLayoutEffect(() => {
    if (drawn === undefined) return;
    const added = describe(drawn);
    exhibits.set([...exhibits.value, ...added]);
    return () => exhibits.set(exhibits.value.filter((each) => !added.includes(each)));
  }, [drawn]);
}

/** One view for each row. The payloads, chunks and fenced writes of a run go with the one that has its entries. */
export function viewsOf(all: Exhibit[]): View[] {
  return all.flatMap(({ runId, row, ...view }) => {
    if (!row) return [];
    const parts = view.entries ? all.filter((each) => each.runId === runId) : [];
    return {
      ...view,
      row,
      payloads: parts.flatMap((each) => each.payloads ?? []),
      chunks: parts.flatMap((each) => each.chunks ?? []),
      fenced: parts.flatMap((each) => each.fenced ?? []),
    };
  });
}
