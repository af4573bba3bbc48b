import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { DEFAULT_APP_DEPLOYMENT, isBundleId } from '../../core/engine/world/calls.ts';
import type { MirrorAdoption } from '../../core/engine/world/mirror-calls.ts';
import { atMost } from '../../core/node/at-most.ts';
import { CLUSTER_FILE, FORMAT_FILE } from '../../core/node/data-directory.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { checkRun, type Finding, isFault } from '../../sdk/mirror/check.ts';
import { exportRun } from '../../sdk/mirror/export.ts';
import { ExecutorLink } from '../../sdk/mirror/link.ts';
import { RunCopy, type Sides } from '../../sdk/mirror/run-copy.ts';
import { loadOtherWorld } from '../../sdk/mirror/source.ts';
import { RUNS_AT_ONCE, sweep } from '../../sdk/mirror/sweep.ts';
import { deploymentNamed } from '../../sdk/world/settings.ts';
import { type ClientOptions, targetOf } from '../client.ts';
import { print, table } from '../output.ts';

/** A mirror at work is a moment behind, so a run that seems to be is looked at again. */
const SECOND_LOOK_MS = 1000;
const MAX_RUNS_NAMED = 1000;

const HOW_TO_STOP = [
  'The other World must not advance these runs again, or their steps would run twice:',
  '- Stop every process of the app that uses it, with the mirror or without, and whatever would restart one.',
  "- Stop its queue's workers. On a hosted World, take down the deployments on which the runs began.",
  '- Start the app with WORKFLOW_TARGET_WORLD=freehold/world, so that hooks and webhooks come here.',
  'If you keep its data, run `freehold mirror export` before you ever start it again.',
];

type Options = ClientOptions & { world?: string; app?: string; force?: boolean };

interface Refusal {
  runId: string;
  code: string;
  reason: string;
}

const refusalLines = (refused: Refusal[]): string[] =>
  refused.map(({ code, reason }) => `${code}: ${reason}`);

async function withLink<T>(
  options: Options,
  task: (link: ExecutorLink, app: string) => Promise<T>,
): Promise<T> {
  const app = deploymentNamed(options.app) ?? DEFAULT_APP_DEPLOYMENT;
  const target = targetOf(options);
  // An app's own directory is opened here if the app is off. A mistyped one must not become a new, empty circle.
  if (!target.url && ![FORMAT_FILE, CLUSTER_FILE].some((name) => existsSync(join(target.data, name))))
    throw new FreeholdError(
      'EXECUTOR_UNREACHABLE',
      `${target.data} is no executor's directory. Name one with --data or --url.`,
    );
  const link = new ExecutorLink(target);
  return task(link, app).finally(() => link.close());
}

function withSides<T>(options: Options, task: (sides: Sides) => Promise<T>): Promise<T> {
  return withLink(options, async (link, app) => {
    const world = await loadOtherWorld(options.world);
    return task({ world, link, app }).finally(() => world.close?.());
  });
}

/** A run that is refused does not hold up the others. */
async function refusing(refused: Refusal[], runId: string, task: () => Promise<unknown>): Promise<void> {
  try {
    await task();
  } catch (thrown) {
    const { code, message } = FreeholdError.from(thrown);
    if (/^(EXECUTOR_UNREACHABLE|UNAUTHORIZED|NO_QUORUM|INTERNAL)$/.test(code)) throw thrown;
    refused.push({ runId, code, reason: message.includes(runId) ? message : `${runId}: ${message}` });
    process.exitCode = 1;
  }
}

async function assertNoMirror(link: ExecutorLink, app: string, { force }: Options): Promise<void> {
  const executors = force ? [] : await link.call('mirror.attached', { app });
  if (executors.length === 0) return;
  const message = `The app "${app}" is still running under the mirror, which is attached to ${executors.join(', ')}. Stop it first.`;
  throw new FreeholdError('MIRROR_ATTACHED', message);
}

export async function check(
  given: string[] | undefined,
  options: Options & { all?: boolean },
): Promise<void> {
  const named = given?.length ? given : undefined;
  const counts = { same: 0, adopted: 0, behind: 0, missing: 0, lost: 0, diverged: 0 };
  const runs: Finding[] = [];
  const note = (finding: Finding): void => {
    counts[finding.verdict]++;
    if (finding.reason && runs.length < MAX_RUNS_NAMED) runs.push(finding);
    if (isFault(finding)) process.exitCode = 1;
  };
  await withSides(options, async (sides) => {
    const doubtful: string[] = [];
    const look = async (runId: string): Promise<void> => {
      const finding = await checkRun(sides, runId);
      if (finding.verdict === 'behind' || finding.verdict === 'missing') doubtful.push(runId);
      else note(finding);
    };
    await (named ? atMost(RUNS_AT_ONCE, named, look) : sweep(sides, options.all ? 0 : Infinity, look));
    if (doubtful.length > 0) await delay(SECOND_LOOK_MS);
    await atMost(RUNS_AT_ONCE, doubtful, async (runId) => note(await checkRun(sides, runId)));
  });
  const sums = Object.entries(counts).flatMap(([verdict, count]) =>
    count > 0 ? [`${count} ${verdict}`] : [],
  );
  print(options, { ...counts, runs }, () => [
    ...table(runs.map(({ runId, verdict, reason }) => [runId, verdict, reason ?? ''])),
    sums.length > 0
      ? `Runs: ${sums.join(', ')}.`
      : `There is no ${options.all ? '' : 'unfinished '}run to compare.`,
    ...(counts.behind + counts.missing > 0
      ? ['`freehold mirror sync` copies what is behind or missing.']
      : []),
    ...(counts.lost > 0
      ? ['`freehold mirror adopt` has the circle go on with what is lost, and `mirror export` gives it back.']
      : []),
    ...(counts.diverged > 0
      ? ['A run that has diverged is copied no further. Let one side finish it, and cancel it on the other.']
      : []),
  ]);
}

export async function sync(options: Options): Promise<void> {
  const report = { checked: 0, copied: 0, refused: [] as Refusal[] };
  await withSides(options, (sides) =>
    sweep(sides, 0, (runId) =>
      refusing(report.refused, runId, async () => {
        const copy = new RunCopy(sides, runId);
        report.checked++;
        if ((await copy.copyEvents()) === 'copied') report.copied++;
        await copy.copyStreams();
      }),
    ),
  );
  print(options, report, () => [
    ...refusalLines(report.refused),
    `Runs: ${report.checked}, of which ${report.copied} had events to copy.`,
  ]);
}

export async function adopt(
  given: string[] | undefined,
  options: Options & { working?: boolean; inApp?: boolean },
): Promise<void> {
  const named = given?.length ? given : undefined;
  const adopted: ({ runId: string } & MirrorAdoption)[] = [];
  const refused: Refusal[] = [];
  await withLink(options, async (link, app) => {
    await assertNoMirror(link, app, options).catch((thrown: unknown) => {
      const { code, message } = FreeholdError.from(thrown);
      throw code === 'MIRROR_ATTACHED'
        ? new FreeholdError(code, [message, ...HOW_TO_STOP].join('\n'))
        : thrown;
    });
    const terms = { inApp: options.inApp ?? false, evenAtWork: options.working ?? false };
    const take = (runId: string): Promise<void> =>
      refusing(refused, runId, async () => {
        const standing = named ? undefined : await link.standingOf(runId);
        if (named || (standing?.app === app && !standing.hasEnded))
          adopted.push({ runId, ...(await link.call('mirror.adopt', { runId, ...terms })) });
      });
    for await (const runIds of named ? [named] : link.unfinished()) await atMost(RUNS_AT_ONCE, runIds, take);
  });
  const lineOf = ({ runId, deployment, wasReplayed }: (typeof adopted)[number]): string =>
    isBundleId(deployment)
      ? `${runId} goes on in the bundle ${deployment.slice(0, 16)}.`
      : `${runId} goes on in the app "${deployment}"${wasReplayed ? '' : ', once that is running on freehold/world'}.`;
  print(options, { adopted, refused, stop: HOW_TO_STOP }, () =>
    adopted.length + refused.length === 0
      ? ['The circle has no unfinished run from that app. If it has another name, give --app.']
      : [
          ...adopted.map(lineOf),
          ...refusalLines(refused),
          ...(adopted.length > 0 ? ['', ...HOW_TO_STOP] : []),
        ],
  );
}

export async function exportRuns(
  given: string[] | undefined,
  options: Options & { all?: boolean },
): Promise<void> {
  const named = given?.length ? given : undefined;
  if (!named === !options.all) throw new FreeholdError('USAGE', 'Name the runs to export, or give --all.');
  const exported: { runId: string; events: number }[] = [];
  const refused: Refusal[] = [];
  await withSides(options, async (sides) => {
    const { link, app } = sides;
    await assertNoMirror(link, app, options);
    const runIds = named ?? [];
    if (!named) for await (const page of link.unfinished()) runIds.push(...page);
    // Oldest first and one at a time, since runs may have held one token in turn.
    for (const runId of runIds.sort()) {
      await refusing(refused, runId, async () => {
        const other = (await link.call('mirror.standing', { runId })).app ?? app;
        if (other === app) exported.push({ runId, events: await exportRun(sides, runId) });
        else if (named)
          throw new FreeholdError('RUN_IMMOVABLE', `${runId} is mirrored for the app ${other}.`);
      });
    }
  });
  print(options, { exported, refused }, () => [
    ...exported.map(
      ({ runId, events }) => `${runId} is the other World's, which lacked ${events} of its events.`,
    ),
    ...refusalLines(refused),
    exported.length > 0
      ? 'Start the app with WORKFLOW_TARGET_WORLD=freehold/mirror, which wakes these runs there.'
      : 'No run was exported.',
  ]);
}
