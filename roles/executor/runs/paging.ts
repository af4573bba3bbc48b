import type { Event, PaginatedResponse } from '@workflow/world';
import { MAX_PAGE_ITEMS, type Pagination } from '../../../core/engine/world/calls.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import type { Presenter } from './presenter.ts';

const DEFAULT_PAGE_ITEMS = 20;
/** A page ends early with the item that takes its payloads past this size. */
export const PAGE_BYTES = 16 * 1024 * 1024;

export function limitOf(pagination: Pagination, fallback = DEFAULT_PAGE_ITEMS): number {
  return pagination?.limit === undefined ? fallback : Math.min(pagination.limit, MAX_PAGE_ITEMS);
}

export function newestFirst(pagination: Pagination): Pagination {
  return { ...pagination, sortOrder: pagination?.sortOrder ?? 'desc' };
}

/** The bytes of payload in an entity or an event. */
export function payloadBytes(item: object): number {
  let total = 0;
  for (const field of Object.values('eventData' in item ? (item.eventData as object) : item)) {
    if (field instanceof Uint8Array) total += field.length;
  }
  return total;
}

/** Within a run, a cursor is the slot of the last item seen. */
export function slotOf(cursor: string | null | undefined): number | undefined {
  if (!cursor) return undefined;
  if (/^\d{1,15}$/.test(cursor)) return Number(cursor);
  throw new FreeholdError('REQUEST_INVALID', 'The cursor is not one that this listing gave out.');
}

/** The slots from 1 to `last` that come after a cursor, in the order asked for. */
export function* slotsAfter(
  cursor: number | undefined,
  last: number,
  descending: boolean,
): Generator<number> {
  if (descending) for (let slot = Math.min((cursor ?? Infinity) - 1, last); slot >= 1; slot--) yield slot;
  else for (let slot = (cursor ?? 0) + 1; slot <= last; slot++) yield slot;
}

/** One page of what `present` makes of the slots. It returns undefined for a slot that holds no item. */
export async function pageOf<T extends object>(
  slots: Iterable<number>,
  limit: number,
  present: (slot: number) => (() => Promise<T>) | undefined,
): Promise<PaginatedResponse<T>> {
  const data: T[] = [];
  let bytes = 0;
  let cursor: string | null = null;
  for (const slot of slots) {
    const item = present(slot);
    if (!item) continue;
    if (data.length === limit || bytes >= PAGE_BYTES) return { data, cursor, hasMore: true };
    const shown = await item();
    data.push(shown);
    bytes += payloadBytes(shown);
    cursor = String(slot);
  }
  return { data, cursor, hasMore: false };
}

/** The events in the slots after `after`, up to and including `last`. */
export function eventsBetween(
  presenter: Presenter,
  after: number,
  last: number,
): Promise<PaginatedResponse<Event>> {
  return pageOf(slotsAfter(after, last, false), Infinity, (slot) => () => presenter.event(slot, true));
}
