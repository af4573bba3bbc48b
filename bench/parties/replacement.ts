// One witness takes the place of another, with every executor off and many runs asleep.
import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { promisify } from 'node:util';
import { ulid } from 'ulid';
import { Client } from '../../cli/client.ts';
import { Child, MAIN } from '../../cli/cluster/child.ts';
import { layOut } from '../../cli/cluster/layout.ts';
import type { Process } from '../../cli/commands/serve.ts';
import { readEnrolled } from '../../cli/enrolment.ts';
import type { CircleStatus } from '../../core/coordination/status.ts';
import { Archive } from '../../core/journal/archive.ts';
import { Store } from '../../core/journal/store.ts';
import { loadNodeKeys } from '../../core/keys/identity.ts';
import { Keyholder } from '../../core/keys/keyholder.ts';
import { atMost } from '../../core/node/at-most.ts';
import { type Node, openNode } from '../../core/node/node.ts';
import { startBootstrap } from '../../core/node/swarm/index.ts';
import { journalHeadIn } from '../../core/protocol/dossier.ts';
import { WrittenRun } from '../indexer/written-run.ts';
import { peakMegabytes } from '../usage.ts';
import { type Place, withScratch } from '../place.ts';
import type { Report } from '../report.ts';
import { STOP_MS } from '../children.ts';

const RUNS = 100_000;
const RUNS_AT_ONCE = 64;
const WITNESSES = ['witness-1', 'witness-2', 'witness-3'];
const SLEEP_MS = 30 * 86_400_000;

async function withArchives<T>(directories: string[], use: (archives: Archive[]) => Promise<T>): Promise<T> {
  const nodes: Node[] = [];
  const stores: Store[] = [];
  try {
    for (const data of directories) {
      const node = await openNode(data, { log_level: 'error', min_free_mb: 0 }, 'bench');
      nodes.push(node);
      stores.push(await Store.open(node, (await loadNodeKeys(node.data)).storeKey));
    }
    const outcome = await use(await Promise.all(stores.map((store) => Archive.open(store))));
    await Promise.all(stores.map((store) => store.retireLog()));
    return outcome;
  } finally {
    await Promise.all(nodes.map((node) => node.close()));
  }
}

/** Files the runs at the stopped witnesses, as if the founder had sent them. */
async function putToSleep(root: string): Promise<string[]> {
  const { keys, membership } = await readEnrolled(join(root, 'executor-1'));
  const keyholder = new Keyholder(membership.keyholder as Uint8Array);
  const author = { circle: membership.circle, keyholder, executor: keys.keyPair };
  const runIds = Array.from({ length: RUNS }, () => `wrun_${ulid()}`);
  await withArchives(
    WITNESSES.map((name) => join(root, name)),
    (archives) =>
      atMost(RUNS_AT_ONCE, runIds, async (runId) => {
        const atMs = Date.now();
        const run = new WrittenRun(author, { runId, workflow: 'renew', atMs });
        run.write(
          atMs,
          { type: 'run.begin' },
          { type: 'sleep.begin', id: 'wait', wakeAtMs: atMs + SLEEP_MS },
        );
        await run.fileIn(...archives);
      }),
  );
  return runIds;
}

async function withMembers<T>(
  place: Place,
  members: string[],
  use: (launch: (name: string) => Promise<Process>) => Promise<T>,
): Promise<T> {
  const children: Child[] = [];
  async function launch(name: string): Promise<Process> {
    const child = new Child([name.split('-')[0] as string, '--data', name], { ...place, isQuiet: true });
    children.push(child);
    return (await child.ready)[0] as Process;
  }
  try {
    await Promise.all(members.map(launch));
    return await use(launch);
  } finally {
    await Promise.all(children.map((child) => child.stop(STOP_MS)));
  }
}

async function untilWitnessesAre(names: string[], { cwd }: Place): Promise<void> {
  const client = new Client({ data: join(cwd, 'witness-3') });
  for (; ; await delay(1000)) {
    const { members } = await client.call<CircleStatus>('/v1/status');
    const shown = members.filter(({ role }) => role === 'witness').map(({ name, change }) => change ?? name);
    if (shown.sort().join() === names.join()) return;
  }
}

async function measure(place: Place): Promise<Report> {
  const freehold = async (...args: string[]): Promise<string> =>
    (await promisify(execFile)(process.execPath, [MAIN, ...args], place)).stdout.trim();
  await withMembers(place, ['executor-1', ...WITNESSES], () => untilWitnessesAre(WITNESSES, place));
  const runIds = await putToSleep(place.cwd);

  const figures = await withMembers(place, WITNESSES, async (launch) => {
    const client = new Client({ data: join(place.cwd, 'witness-3') });
    while ((await client.call<CircleStatus>('/v1/status')).quorum.ready < WITNESSES.length) await delay(250);
    const startMs = performance.now();
    const invite = await freehold('member', 'replace', 'witness-1', '--data', 'witness-3');
    await freehold('join', invite, '--name', 'witness-4', '--data', 'witness-4');
    const { pid } = await launch('witness-4');
    await untilWitnessesAre(['witness-2', 'witness-3', 'witness-4'], place);
    return {
      seconds: Math.round((performance.now() - startMs) / 1000),
      megabytes: Math.round(peakMegabytes(pid)),
    };
  });

  await withArchives([join(place.cwd, 'witness-4')], ([archive]) =>
    atMost(RUNS_AT_ONCE, runIds, async (runId) => {
      const dossier = await archive?.get(runId);
      const head = dossier && !dossier.abstains && journalHeadIn(dossier);
      if (!head || !(await archive?.copies.has(head))) throw new Error(`The new witness lacks ${runId}.`);
    }),
  );
  const line = `Replacing a witness of ${RUNS} runs: ${figures.seconds} s, and ${figures.megabytes} MB in the newcomer`;
  return { figures: { replacement: figures }, lines: [line] };
}

export function replacement(): Promise<Report> {
  return withScratch({}, async (place) => {
    const bootstrap = await startBootstrap({ network: 'private', host: '127.0.0.1', port: 0 });
    try {
      await layOut(place.cwd, bootstrap.address);
      return await measure(place);
    } finally {
      await bootstrap.close();
    }
  });
}
