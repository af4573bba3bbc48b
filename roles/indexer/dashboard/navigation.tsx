// All that a page shows follows from its address, so that every view can be linked to.
import type { ComponentChildren, JSX } from 'preact';
import { useEffect } from 'preact/hooks';
import type { Query } from './query.ts';
import { Signal, useSignal } from './signal.ts';

/** Browsers limit how often the address may change, and a slider moves faster. */
const SETTLE_MS = 150;

export const address = new Signal(new URL(location.href));
addEventListener('popstate', () => address.set(new URL(location.href)));
let settling: ReturnType<typeof setTimeout> | undefined;

export function go(to: string | URL): void {
  const url = new URL(to, address.value);
  const isOtherPage = url.pathname !== address.value.pathname;
  clearTimeout(settling);
  history.replaceState(null, '', address.value);
  history.pushState(null, '', url);
  address.set(url);
  if (!isOtherPage) return;
  scrollTo(0, 0);
  document.querySelector('main')?.focus({ preventScroll: true });
}

/** The present address with these parameters changed. */
export function changed(query: Query): URL {
  const url = new URL(address.value);
  for (const [name, value] of Object.entries(query)) {
    url.searchParams.delete(name);
    for (const each of [value ?? []].flat()) url.searchParams.append(name, String(each));
  }
  return url;
}

/** For a change that is not worth a step back. */
export function adjust(query: Query): void {
  address.set(changed(query));
  clearTimeout(settling);
  settling = setTimeout(() => history.replaceState(null, '', address.value), SETTLE_MS);
}

export const useParams = (): URLSearchParams => useSignal(address).searchParams;
export const runPage = (runId: string): string => `/runs/${encodeURIComponent(runId)}`;

export function useTitle(title: string): void {
  useEffect(() => void (document.title = `${title} · Freehold`), [title]);
}

interface LinkProps {
  to: string | URL;
  class?: string;
  title?: string;
  isCurrent?: boolean;
  children: ComponentChildren;
}

export function Link({ to, isCurrent, ...rest }: LinkProps): JSX.Element {
  const follow = (event: MouseEvent): void => {
    if (event.metaKey || event.ctrlKey || event.shiftKey || event.altKey) return;
    event.preventDefault();
    go(to);
  };
  return <a {...rest} href={String(to)} aria-current={isCurrent ? 'page' : undefined} onClick={follow} />;
}
