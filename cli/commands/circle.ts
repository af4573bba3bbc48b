import { MAX_RUNS_COUNTED, type TierReport } from '../../core/coordination/custody/shortfall.ts';
import type { CircleStatus } from '../../core/coordination/status.ts';
import type { HandoffReport } from '../../roles/executor/api/circle-routes.ts';
import { Client, type ClientOptions } from '../client.ts';
import { print, table } from '../output.ts';

const counted = (count: number, one: string, many: string): string => `${count} ${count === 1 ? one : many}`;

export async function status(options: ClientOptions): Promise<void> {
  const seen = await new Client(options).call<CircleStatus & { short?: TierReport[] }>('/v1/status');
  const rows = seen.members.map(({ name, role, party, key, reachable, ready, change }) => [
    name,
    role,
    party,
    key.slice(0, 16),
    (ready ? 'ready' : reachable ? 'not ready' : 'unreachable') + (change ? `, ${change}` : ''),
  ]);
  print(options, seen, () => [
    `Circle ${seen.circle.slice(0, 16)}, as ${seen.self} sees it:`,
    '',
    ...table([['NAME', 'ROLE', 'PARTY', 'KEY', 'STATE'], ...rows]),
    '',
    ...verdictOn(seen),
    ...(seen.short ?? []).flatMap(shortfallLines),
    `Its DID, to which the owner of an API makes a grant, is ${seen.did}`,
  ]);
}

function verdictOn({ quorum: { witnesses, needed, ready, met }, tolerates }: CircleStatus): string[] {
  if (witnesses === 0)
    return ['It has no witnesses, so its runs are on one disk. Add some with `freehold invite witness`.'];
  const quorum = `Witnesses: ${ready} of ${witnesses} ready, ${needed} needed.`;
  if (!met) return [quorum, 'It has no quorum. Runs wait until enough witnesses are back.'];
  const [spare, standbys] = [
    counted(tolerates.witnesses, 'more witness', 'more witnesses'),
    counted(tolerates.executors, 'more executor', 'more executors'),
  ];
  return [quorum, `It can lose ${spare} and ${standbys}.`];
}

function shortfallLines({ tier, count, runs, reason }: TierReport): string[] {
  const many =
    count >= MAX_RUNS_COUNTED ? `${count} or more runs fall` : counted(count, 'run falls', 'runs fall');
  return [
    `${many} short of the tier ${tier}. ${reason}`,
    ...runs.map((runId) => `  ${runId}`),
    ...(count > runs.length ? [`  and ${count - runs.length} more`] : []),
  ];
}

export async function handoff(
  runs: string[],
  options: ClientOptions & { from?: string; to?: string; wait?: number },
): Promise<void> {
  const client = new Client(options);
  const all: Pick<HandoffReport, 'moved' | 'kept'> = { moved: [], kept: [] };
  const asked = { runs: runs.length > 0 ? runs : undefined, to: options.to, wait_seconds: options.wait };
  let next: { from?: string; after?: string } | undefined = { from: options.from };
  while (next) {
    const report: HandoffReport = await client.call('/v1/handoff', { body: { ...asked, ...next } });
    all.moved.push(...report.moved);
    all.kept.push(...report.kept);
    next = report.cursor && report.from ? { from: report.from, after: report.cursor } : undefined;
  }
  const lines = [
    ...all.moved.map(({ runId, executor, epoch }) => `${runId} moved to ${executor}, in epoch ${epoch}.`),
    ...all.kept.map(({ runId, code, reason }) => `${runId} stayed. ${code}: ${reason}`),
  ];
  print(options, all, () => (lines.length > 0 ? lines : ['The executor leads no unfinished run.']));
  if (all.kept.length > 0) process.exitCode = 1;
}
