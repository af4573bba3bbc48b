// What the browser remembers. The token is no cookie, so no other site can have it sent.
import type { About } from '../api/schemas.ts';
import { Signal } from './signal.ts';

function remembered(name: string): Signal<string> {
  const key = `freehold/1 ${name}`;
  try {
    const signal = new Signal(localStorage.getItem(key) ?? '');
    signal.watch((value) => (value ? localStorage.setItem(key, value) : localStorage.removeItem(key)));
    return signal;
  } catch {
    // The browser allows no storage, so it lasts as long as the page.
    return new Signal('');
  }
}

export const token = remembered('token');
export const circleKey = remembered('circle key');
/** Empty follows the system. */
export const theme = remembered('theme');
export const about = new Signal<About | undefined>(undefined);

/** Takes the token out of the address, and so out of the history and of any link that is copied. */
export function signInFromLink(): void {
  const url = new URL(location.href);
  const given = url.searchParams.get('token');
  if (given === null) return;
  token.set(given.trim());
  url.searchParams.delete('token');
  history.replaceState(null, '', url);
}
