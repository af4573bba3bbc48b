import type { Standby } from '../../core/coordination/standby.ts';
import type { Archive } from '../../core/journal/archive.ts';
import type { Journals } from '../../core/journal/journals.ts';
import type { Store } from '../../core/journal/store.ts';
import { codeOf, messageOf } from '../../core/node/errors.ts';
import type { Logger } from '../../core/node/node.ts';
import { uint } from '../../core/protocol/codec.ts';
import type { Joins } from './children/joins.ts';
import type { Agenda } from './queue/agenda.ts';
import { laneOf } from './queue/lanes.ts';
import type { Endings } from './runs/endings.ts';
import type { HookRow, HookTokens } from './runs/hook-tokens.ts';
import type { OpenRuns } from './runs/open-runs.ts';

/** Raised whenever an index changes shape. Indexes need no migration, since they are rebuilt. */
const INDEX_FORMAT = 1;
const RUNS_AT_ONCE = 32;

export interface ReindexParts {
  log: Logger;
  store: Store;
  archive: Archive;
  standby: Standby;
  journals: Journals;
  runs: OpenRuns;
  tokens: HookTokens;
  endings: Endings;
  agenda: Agenda;
  joins: Joins;
}

/** Rebuilds every index from the journals, if asked to or if the last rebuild did not finish. */
export async function ensureIndexes(parts: ReindexParts, { rebuild }: { rebuild: boolean }): Promise<void> {
  const { log, store, journals, tokens } = parts;
  const marks = store.tables.table('index/format', uint);
  if (!rebuild && (await marks.get('complete')) === INDEX_FORMAT) return;

  store.tables.drop('index/');
  const taken: HookRow[] = [];
  let count = 0;
  let unreadable = 0;
  for (
    let ids = await journals.ids({ limit: RUNS_AT_ONCE });
    ids.length > 0;
    ids = await journals.ids({ after: ids.at(-1), limit: RUNS_AT_ONCE })
  ) {
    const indexed = ids.map((runId) =>
      indexRun(parts, runId, taken).catch((error: unknown) => {
        unreadable++;
        log.error({ runId, code: codeOf(error) }, `A run was left out of the indexes: ${messageOf(error)}`);
      }),
    );
    count += (await Promise.all(indexed)).length;
  }
  // A run that had ended could not record that its retained token was taken. Only the taker's journal says so.
  for (const row of taken) {
    await tokens
      .withFirstHolder([row], (holder) => Promise.resolve(holder && tokens.remove(holder)))
      .catch(() => unreadable++);
  }
  // Left unmarked, so that a run that has been restored by the next start is not forgotten.
  if (unreadable === 0) marks.put('complete', INDEX_FORMAT);
  await store.sync();
  if (count > 0) log.info({ runs: count, unreadable }, 'The indexes were rebuilt from the journals.');
}

async function indexRun(
  { archive, standby, runs, tokens, endings, agenda, joins }: ReindexParts,
  runId: string,
  taken: HookRow[],
): Promise<void> {
  const dossier = await archive.get(runId);
  // A sealed epoch is indexed when it has been succeeded.
  const run = dossier && standby.leads(dossier) && !dossier.sealed && (await runs.acquire(runId));
  if (!run) return;
  for (const hook of run.view.hooks.values()) {
    if (run.view.holdsToken(hook, Date.now())) tokens.add({ run, hook });
    if (hook.open.op.takenFrom) taken.push(hook.open.op.takenFrom);
  }
  joins.resume(run);
  // A journal cannot say whether its last input was acted on. One replay finds out, and parks the run again.
  if (run.view.end) endings.conclude(run);
  else if (!run.view.mirroring.isOn) agenda.book({ runId, lane: laneOf(run.view.code), dueAtMs: 0 });
  runs.release(run);
}
