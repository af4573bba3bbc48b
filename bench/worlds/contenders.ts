import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { nextMessage } from '../children.ts';
import { withCircle } from '../circle.ts';
import type { Place } from '../place.ts';
import { installPeers } from './peers.ts';
import { withPostgres } from './postgres.ts';
import { ISOLATED } from './restate.ts';
import type { Workload } from './workload.ts';

/** Resolves with the milliseconds that it took. */
export type Contender = (workload: Workload) => Promise<number>;
type Use<T> = (contender: Contender) => Promise<T>;
/** Starts a system, lends it to `use`, and stops it. */
type Lender = <T>(place: Place, use: Use<T>) => Promise<T>;

const script = (file: string): string[] => [process.execPath, join(import.meta.dirname, file)];

async function withProcess<T>({ env }: Place, [command = '', ...args]: string[], use: Use<T>): Promise<T> {
  const child = spawn(command, args, { env, stdio: ['ignore', 2, 2, 'ipc'] });
  try {
    await nextMessage(child);
    return await use((workload) => {
      child.send(workload);
      return nextMessage(child) as Promise<number>;
    });
  } finally {
    if (child.kill('SIGKILL')) await once(child, 'exit');
  }
}

const inProcess =
  (name: string): Lender =>
  (place, use) =>
    withProcess(place, [...script('world-process.ts'), name, join(place.cwd, name)], use);

const CONTENDERS = {
  freehold: (place, use) =>
    withCircle(place, { witnesses: 3 }, ({ executor }) =>
      withProcess(place, [...script('world-process.ts'), 'freehold', executor.data], use),
    ),
  postgres(place, use) {
    installPeers();
    return withPostgres((url) =>
      withProcess(place, [...script('postgres-process.ts'), join(place.cwd, 'app'), url], use),
    );
  },
  local: inProcess('local'),
  memory: inProcess('memory'),
  restate(place, use) {
    installPeers();
    return withProcess(place, [...ISOLATED, ...script('restate-process.ts'), place.cwd], use);
  },
} satisfies Record<string, Lender>;
export type Name = keyof typeof CONTENDERS;

export function withContenders<T>(
  place: Place,
  [name, ...others]: Name[],
  use: (contenders: [Name, Contender][]) => Promise<T>,
): Promise<T> {
  if (!name) return use([]);
  return CONTENDERS[name](place, (first) =>
    withContenders(place, others, (rest) => use([[name, first], ...rest])),
  );
}
