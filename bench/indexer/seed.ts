// Fills the archive of a stopped indexer with runs of three steps, of which a few fail and a few sleep.
import { ulid } from 'ulid';
import { readEnrolled } from '../../cli/enrolment.ts';
import { Archive } from '../../core/journal/archive.ts';
import { Store } from '../../core/journal/store.ts';
import { Keyholder } from '../../core/keys/keyholder.ts';
import { loadNodeKeys } from '../../core/keys/identity.ts';
import { atMost } from '../../core/node/at-most.ts';
import { openNode } from '../../core/node/node.ts';
import { toUtf8 } from '../../core/protocol/bytes.ts';
import type { Operation } from '../../core/protocol/entry.ts';
import { NO_ARGUMENTS } from '../../core/protocol/intent.ts';
import { type Author, WrittenRun } from './written-run.ts';

const STEPS = 3;
const WORKFLOWS = ['order', 'refund', 'receipt', 'invoice', 'onboard', 'renew', 'export'];
const RUNS_AT_ONCE = 64;
export const CUSTOMERS = 101;
/** Between the creations of two runs. */
export const SPACING_MS = 800;
export const FIRST_RUN_MS = Date.now() - 100_000 * SPACING_MS;

const VALUE = toUtf8('devl[{"id":1,"cents":2},"A-1",1200]');
const ERROR = toUtf8('devl[["TypeError",1],{"message":2},"The card has expired"]');

function runOf(author: Author, number: number): WrittenRun {
  let atMs = FIRST_RUN_MS + number * SPACING_MS;
  const id = ulid(atMs);
  const attributes = { customer: `c${number % CUSTOMERS}` };
  const workflow = WORKFLOWS[number % WORKFLOWS.length] as string;
  const run = new WrittenRun(author, { runId: `wrun_${id}`, workflow, atMs, attributes, input: VALUE });
  let before: Operation = { type: 'run.begin' };
  for (let step = 0; step < STEPS; step++) {
    const stepId = `step_${id.slice(0, -1)}${step}`;
    run.write(
      atMs,
      before,
      {
        type: 'step.call',
        id: stepId,
        name: 'step//./app//work',
        argsHash: NO_ARGUMENTS,
        input: run.seal(VALUE),
      },
      { type: 'step.begin', id: stepId, attempt: 1, owner: `msg_${id}`, ack: null },
    );
    atMs += Math.round(20 + 400 * Math.random() ** 4);
    before = { type: 'step.end', id: stepId, output: run.seal(VALUE), act: null };
  }
  if (number % 50 === 1)
    return run.write(atMs, before, {
      type: 'sleep.begin',
      id: `wait_${id}`,
      wakeAtMs: atMs + 30 * 86_400_000,
    });
  const outcome =
    number % 20 === 0
      ? ({ type: 'failed', error: run.seal(ERROR), errorCode: 'USER_ERROR' } as const)
      : ({ type: 'completed', output: run.seal(VALUE), argsHash: NO_ARGUMENTS } as const);
  return run.write(atMs, before, { type: 'run.end', outcome });
}

/** Writes the runs numbered in [from, to) as the executor in `executor`, into the archive in `indexer`. Returns their entries. */
export async function seed(executor: string, indexer: string, from: number, to: number): Promise<number> {
  const { keys, membership } = await readEnrolled(executor);
  const keyholder = new Keyholder(membership.keyholder as Uint8Array);
  const author = { circle: membership.circle, keyholder, executor: keys.keyPair };
  const node = await openNode(indexer, { log_level: 'error', min_free_mb: 0 }, 'seed');
  let entries = 0;
  try {
    const store = await Store.open(node, (await loadNodeKeys(node.data)).storeKey);
    const archive = await Archive.open(store);
    const numbers = Array.from({ length: to - from }, (_, offset) => from + offset);
    await atMost(RUNS_AT_ONCE, numbers, async (number) => {
      const run = runOf(author, number);
      entries += run.entries;
      await run.fileIn(archive);
    });
    // Or the indexer would begin by reading it all back from the log.
    await store.retireLog();
  } finally {
    await node.close();
  }
  return entries;
}
