import { existsSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { filesIn } from '../../core/journal/backup/directory.ts';
import { type BackupRecord, framed, unframed } from '../../core/journal/backup/format.ts';
import { SNAPSHOT_PATH, snapshotOf } from '../../core/journal/backup/snapshot.ts';
import { Store } from '../../core/journal/store.ts';
import { loadNodeKeys } from '../../core/keys/identity.ts';
import { readMembership } from '../../core/keys/membership.ts';
import { CLUSTER_FILE, dataPath, FORMAT_FILE, isOwned } from '../../core/node/data-directory.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { openNode } from '../../core/node/node.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { Client } from '../client.ts';
import { type CommonOptions, print } from '../output.ts';
import { executorIn, formatRecoveryKeys } from '../recovery-keys.ts';
import { assertReplaceable, saveAs } from '../save.ts';

export async function backup(
  file: string,
  options: CommonOptions & { recoveryKeys?: boolean },
): Promise<void> {
  const data = dataPath(options.data, process.env);
  await assertReplaceable(file);
  if (options.recoveryKeys) {
    const enrolled = await executorIn(data);
    await saveAs(file, formatRecoveryKeys(enrolled));
    return print(options, { file: resolve(file), circle: toHex(enrolled.membership.circle) }, () => [
      `Wrote the circle's recovery keys to ${file}. They open every run and admit an executor, so keep them offline.`,
    ]);
  }
  await assertWorthKeeping(data);
  await saveAs(file, framed(recordsOf(data, resolve(file))));
  const { size } = await stat(file);
  print(options, { file: resolve(file), bytes: size }, () => [
    `Wrote ${size} bytes to ${file}. It holds the node's keys, so keep it as private as the node.`,
  ]);
}

async function assertWorthKeeping(data: string): Promise<void> {
  const refuse = (why: string): FreeholdError => new FreeholdError('USAGE', `${data} ${why}`);
  if (existsSync(join(data, CLUSTER_FILE)))
    throw refuse('holds a cluster. Name one of its directories with --data.');
  if (!existsSync(join(data, FORMAT_FILE))) throw refuse('is no data directory. Name one with --data.');
  const role: string = (await readMembership(data))?.role ?? 'executor';
  if (role === 'witness')
    throw refuse(
      'is a witness, which must never be restored: it would forget its votes. Replace a lost one with `freehold invite witness`.',
    );
  if (role !== 'executor')
    throw refuse(
      `has nothing that the circle does not. Replace a lost one with \`freehold invite ${role}\`.`,
    );
}

async function* recordsOf(data: string, except: string): AsyncGenerator<BackupRecord> {
  // A gateway's store only caches answers.
  if (existsSync(join(data, 'store')) && !existsSync(join(data, 'audit')))
    yield* isOwned(data) ? unframed(await new Client({ data }).open(SNAPSHOT_PATH)) : rowsAtRest(data);
  yield* filesIn(data, except);
}

async function* rowsAtRest(data: string): AsyncGenerator<BackupRecord> {
  const node = await openNode(data, { log_level: 'error', min_free_mb: 0 }, 'backup');
  try {
    yield* snapshotOf(await Store.open(node, (await loadNodeKeys(node.data)).storeKey));
  } finally {
    await node.close();
  }
}
