import { expect, vi } from 'vitest';
import { Journals } from '../../core/journal/journals.ts';
import type { Entry } from '../../core/protocol/entry.ts';
import type { Vm } from '../../core/protocol/manifest.ts';
import type { RehearsedRun } from '../../roles/executor/gate/rehearsal.ts';
import { throughCapsule } from './capsules.ts';
import type { Rig } from './executor-rig.ts';

export const VMS: Vm[] = ['node', 'quickjs'];

const creations = vi.spyOn(Journals.prototype, 'create');
const owners = new Map<string, Journals>();

/** A run of an executor in this process, read back from its disk as a successor would read it. */
export async function readRun(runId: string): Promise<RehearsedRun> {
  creations.mock.calls.forEach(([id], index) => owners.set(id, creations.mock.contexts[index] as Journals));
  const entries: Entry[] = [];
  const journal = (await owners.get(runId)!.open(runId, (entry) => entries.push(entry)))!;
  await journal.close();
  return { manifest: journal.manifest, sealer: journal.sealer, entries };
}

export const prefixOf = (run: RehearsedRun, length: number) => ({
  ...run,
  entries: run.entries.slice(0, length),
});

/** The run as a successor would read it from a checkpoint at `position`, and the entries after that. */
export const fromCapsule = (run: RehearsedRun, position = run.entries.length) => ({
  ...run,
  entries: [...throughCapsule(run.entries.slice(0, position)), ...run.entries.slice(position)],
});

/** What the gate finds at any length of the journal, each finding once. On the run's own engine, a capsule must give the same. */
export async function alarmsOf(rig: Rig, run: RehearsedRun, vm: Vm) {
  const findingsIn = (source: (prefix: RehearsedRun) => RehearsedRun) =>
    Promise.all(run.entries.map((_, at) => rig.executor.rehearsals.check(source(prefixOf(run, at + 1)), vm)));
  const found = await findingsIn((prefix) => prefix);
  if (vm === run.manifest.body.vm) expect(await findingsIn((prefix) => fromCapsule(prefix))).toEqual(found);
  return [
    ...new Map(found.flatMap((each) => (each ? [[JSON.stringify(each), each] as const] : []))).values(),
  ];
}
