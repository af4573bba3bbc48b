import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { cpus } from 'node:os';
import { setTimeout as delay } from 'node:timers/promises';

const GLANCE_MS = 250;
const QUIET_SHARE = 0.15;
const MAX_GLANCES = 120;

const busyMs = (): number => cpus().reduce((sum, { times }) => sum + times.user + times.nice + times.sys, 0);

/** What one turn leaves to the background must not be counted against the next. Gives up after 30 s. */
export async function untilQuiet(): Promise<void> {
  for (let glances = 0; glances < MAX_GLANCES; glances++) {
    const before = busyMs();
    await delay(GLANCE_MS);
    if (busyMs() - before < QUIET_SHARE * GLANCE_MS * cpus().length) return;
  }
}

export async function freePort(): Promise<number> {
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

/** Repeats `attempt` until a server that is starting lets it through. */
export async function onceUp<T>(attempt: () => Promise<T>): Promise<T> {
  for (const deadline = Date.now() + 120_000; ; await delay(GLANCE_MS)) {
    try {
      return await attempt();
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
  }
}
