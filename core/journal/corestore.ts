import Corestore from 'corestore';
import Hypercore from 'hypercore';

/** For each of two column families. RocksDB's own 64 MiB would stay resident at rest, and be replayed at each start. */
const WRITE_BUFFER_BYTES = 16 * 1024 * 1024;
/** RocksDB would otherwise keep every one of its files open, and they multiply with what is stored. */
export const MAX_OPEN_FILES = 512;

/** The data directory has its own lock. Corestore's would refuse a copied or restored directory. */
export const corestoreAt = (path: string): Corestore =>
  new Corestore(
    Hypercore.defaultStorage(path, {
      allowBackup: true,
      writeBufferSize: WRITE_BUFFER_BYTES,
      maxOpenFiles: MAX_OPEN_FILES,
    }),
  );
