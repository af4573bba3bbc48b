// The least that a circle needs, one process to each member: executors, witnesses and a bootstrap node.
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { Client } from '../cli/client.ts';
import { Child } from '../cli/cluster/child.ts';
import type { Process } from '../cli/commands/serve.ts';
import { foundCircle, joinCircle } from '../cli/enrolment.ts';
import type { CircleStatus } from '../core/coordination/status.ts';
import { buildApp } from '../core/engine/build/build-app.ts';
import { createInvite } from '../core/keys/membership.ts';
import { startBootstrap } from '../core/node/swarm/index.ts';
import type { Place } from './place.ts';
import { type Runs, runsAt } from './runs.ts';

const STOP_MS = 15_000;
const POLL_MS = 50;

export interface Shape {
  executors?: number;
  witnesses: number;
}

export interface Circle extends Runs {
  executor: Process;
  witnesses: Process[];
  /** Kills a member, and times its successor from its launch until it is ready for work. */
  restart(member: Process): Promise<{ process: Process; readyMs: number }>;
}

let bundle: Promise<Uint8Array> | undefined;
export const benchBundle = (): Promise<Uint8Array> =>
  (bundle ??= buildApp(join(import.meta.dirname, 'app')).then(({ packed }) => packed));

export async function untilWhole(client: Client, size: number): Promise<void> {
  const isWhole = ({ members }: CircleStatus): boolean =>
    members.filter(({ ready }) => ready).length === size;
  while (!isWhole(await client.call('/v1/status'))) await delay(POLL_MS);
}

/** Every setting is the default, unless `place` has another. The benchmark's app is deployed. */
export async function withCircle<T>(
  place: Place,
  { executors = 1, witnesses }: Shape,
  use: (circle: Circle) => Promise<T>,
): Promise<T> {
  const bootstrap = await startBootstrap({ network: 'private', host: '127.0.0.1', port: 0 });
  const roles = [
    ...Array<'executor'>(executors).fill('executor'),
    ...Array<'witness'>(witnesses).fill('witness'),
  ];
  const members = roles.map((role, index) => ({ role, data: join(place.cwd, `${role}-${index}`) }));
  const children: Child[] = [];
  const restart: Circle['restart'] = async ({ role, data, pid }) => {
    process.kill(pid, 'SIGKILL');
    await children[members.findIndex((member) => member.data === data)]?.ended;
    const launchedAtMs = performance.now();
    const child = new Child([role, '--data', data], place);
    children.push(child);
    const [restarted] = (await child.ready) as [Process];
    while (!(await fetch(`${restarted.url}/readyz`)).ok) await delay(POLL_MS);
    return { process: restarted, readyMs: Math.round(performance.now() - launchedAtMs) };
  };
  try {
    const { keys, membership } = await foundCircle(join(place.cwd, 'executor-0'), {
      bootstrap: [bootstrap.address],
    });
    for (const [index, { role, data }] of members.entries()) {
      const invite = createInvite(keys, membership, { role, expiresAtMs: Date.now() + 3_600_000 });
      if (index > 0) await joinCircle(data, invite, `${role}-${index}`);
      children.push(new Child([role, '--data', data], place));
    }
    const processes = (await Promise.all(children.map(({ ready }) => ready))).flat();
    const executor = processes[0] as Process;
    const client = new Client({ data: executor.data });
    await untilWhole(client, members.length);
    await client.call('/v1/deployments', { body: await benchBundle() });
    return await use({ executor, witnesses: processes.slice(executors), restart, ...runsAt(client) });
  } finally {
    for (const child of children) await child.stop(STOP_MS);
    await bootstrap.close();
  }
}
