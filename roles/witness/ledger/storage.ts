import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type Corestore from 'corestore';
import { corestoreAt } from '../../../core/journal/corestore.ts';
import type { Disk } from '../../../core/journal/disk.ts';
import { WalSync } from '../../../core/journal/wal-sync.ts';
import { syncDirectory } from '../../../core/node/durable-file.ts';
import { FreeholdError, messageOf } from '../../../core/node/errors.ts';
import type { Node } from '../../../core/node/node.ts';
import { bool, versioned } from '../../../core/protocol/codec.ts';

const CREATED = 'created';

export interface LedgerStorage {
  readonly corestore: Corestore;
  /** Makes the writes so far durable. A failure fails the node. */
  sync(): Promise<void>;
  /** Comes before closing the Corestore, which the Autobase does. */
  stopSyncing(): Promise<void>;
}

/** The Autobase has a Corestore to itself, since it serves every core in it to whoever it replicates with. */
export async function openStorage(node: Node, disk: Disk): Promise<LedgerStorage> {
  const path = join(node.data.path, 'ledger');
  const marks = disk.table('ledger', versioned('ledger mark', 1, bool));
  const wasCreated = await marks.get(CREATED);
  if (wasCreated && !existsSync(path))
    throw new FreeholdError(
      'DATA_INVALID',
      `${path} is gone, and a witness that forgot what it wrote must not write again. Join as a new member.`,
    );

  const corestore = corestoreAt(path);
  try {
    await corestore.ready();
    await Promise.all([syncDirectory(path), syncDirectory(node.data.path)]);
    if (!wasCreated) {
      marks.put(CREATED, true);
      await disk.sync();
    }
  } catch (cause) {
    await corestore.close().catch(() => undefined);
    throw new FreeholdError('STORAGE_FAILED', `Cannot open ${path}: ${messageOf(cause)}.`, { cause });
  }

  const wal = new WalSync(corestore.storage.rocks, () => undefined);
  let isStopped = false;
  return {
    corestore,
    async sync(): Promise<void> {
      if (isStopped) throw new FreeholdError('SHUTTING_DOWN', 'The ledger is closed.');
      await wal.sync().catch((error: unknown) => node.health.fail(error));
      // After one failed sync the kernel may have dropped pages, and a later success proves nothing.
      node.health.assertIntact();
    },
    stopSyncing(): Promise<void> {
      isStopped = true;
      return wal.close();
    },
  };
}
