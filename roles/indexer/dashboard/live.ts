import { request } from './api.ts';
import { Signal } from './signal.ts';

const RECONNECT_MS = 1000;

export const isLive = new Signal(false);
/** The runs that have just changed. Undefined after a break, in which any may have. */
export const changes = new Signal<string[] | undefined>(undefined);

async function read(signal: AbortSignal): Promise<void> {
  const { body } = await request('/api/events', signal);
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  isLive.set(true);
  changes.set(undefined);
  let rest = '';
  for (let next = await reader?.read(); next?.value !== undefined; next = await reader?.read()) {
    const lines = (rest + next.value).split('\n');
    rest = lines.pop() ?? '';
    for (const line of lines.filter((each) => each.startsWith('data: ')))
      changes.set((JSON.parse(line.slice('data: '.length)) as { runs: string[] }).runs);
  }
}

/** Listens while the tab is in view, since a browser allows one server only six connections. Returns its end. */
export function listen(): () => void {
  let current = new AbortController();
  async function keepReading({ signal }: AbortController): Promise<void> {
    while (!signal.aborted) {
      await read(signal).catch(() => undefined);
      if (signal.aborted) return;
      isLive.set(false);
      await new Promise((resolve) => setTimeout(resolve, RECONNECT_MS));
    }
  }
  const review = (): void => {
    current.abort();
    if (!document.hidden) void keepReading((current = new AbortController()));
  };
  document.addEventListener('visibilitychange', review);
  review();
  return () => {
    document.removeEventListener('visibilitychange', review);
    current.abort();
  };
}
