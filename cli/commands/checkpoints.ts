import { resolve } from 'node:path';
import type { CheckpointLine } from '../../core/coordination/history/checkpoint-line.ts';
import type { PruneLine } from '../../core/coordination/history/pruning.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { Client, type ClientOptions, runPath } from '../client.ts';
import { print, problemsOf, table } from '../output.ts';
import { sizeOf } from '../quantities.ts';
import { assertReplaceable } from '../save.ts';

/** A checkpoint waits for a takeover, as a result does. */
const PATIENCE_MS = 60_000;

type Made = CheckpointLine & { runId: string; receipt: string };

const make = (runId: string, options: ClientOptions): Promise<Made> =>
  new Client(options).call<Made>(runPath(runId, '/checkpoint'), { body: {}, patienceMs: PATIENCE_MS });

export async function checkpoint(runId: string, options: ClientOptions): Promise<void> {
  const made = await make(runId, options);
  print(options, { ...made, receipt: undefined }, () => [
    `${runId} has a final checkpoint of ${made.isEnd ? 'all its' : 'its first'} ${made.position} entries.`,
    ...table([
      ['Checkpoint', made.hash],
      ['Cosigners', made.cosigners.join(', ')],
      ['Size', `a snapshot of ${sizeOf(made.snapshotBytes)}, and a capsule of ${sizeOf(made.capsuleBytes)}`],
      ...(made.expiresAt ? [['Expires', made.expiresAt]] : []),
    ]),
  ]);
}

export async function receipt(
  runId: string,
  given: string | undefined,
  options: ClientOptions,
): Promise<void> {
  const file = given ?? `${runId}.receipt.json`;
  await assertReplaceable(file);
  const made = await make(runId, options);
  const { checked, receiptLines, saveReceipt, sheetOf } = await import('../receipts.ts');
  const sheet = checked("the executor's answer", () => sheetOf(Buffer.from(made.receipt, 'base64')));
  if (sheet.runId !== runId)
    throw new FreeholdError('EVIDENCE_INVALID', `The node sent another run in place of ${runId}.`);
  await saveReceipt(file, sheet);
  print(options, { file: resolve(file), ...sheet, evidence: undefined }, () => [
    `Wrote ${file}.`,
    ...receiptLines(sheet),
  ]);
}

export async function prune(options: ClientOptions & { here?: boolean }): Promise<void> {
  const body = { here: options.here ?? false };
  const { nodes } = await new Client(options).call<{ nodes: PruneLine[] }>('/v1/prune', {
    body,
    isSlow: true,
  });
  const sum = (field: 'runs' | 'freedBytes'): number => nodes.reduce((total, node) => total + node[field], 0);
  const pruned = nodes.filter(({ problem }) => !problem);
  print(options, { freedBytes: sum('freedBytes'), nodes }, () => [
    ...table([
      ['NODE', 'RUNS', 'FREED'],
      ...pruned.map(({ name, runs, freedBytes }) => [name, String(runs), sizeOf(freedBytes)]),
    ]),
    ...problemsOf(nodes.map(({ name, problem }) => [name, problem])),
    ...(pruned.length > 0 && sum('runs') === 0
      ? ['', 'No run had a checkpoint with blocks left below it. `freehold checkpoint RUN` makes one.']
      : []),
  ]);
  if (pruned.length === 0) process.exitCode = 1;
}
