// A data directory as the records of a backup, and back.
import { createReadStream, existsSync } from 'node:fs';
import { type FileHandle, mkdir, open, readdir, rename, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { ENDPOINT_FILE, FORMAT_FILE, LOCK_FILE } from '../../node/data-directory.ts';
import { syncDirectory, TEMPORARY_SUFFIX } from '../../node/durable-file.ts';
import { codeOf, FreeholdError } from '../../node/errors.ts';
import { NO_BYTES } from '../../protocol/bytes.ts';
import { type BackupRecord, CHUNK_BYTES, invalidBackup } from './format.ts';
import { StoreBuilder } from './snapshot.ts';

const STORE = 'store';
const STAGE = 'restoring';
/** The store comes as rows, and the others are worth nothing to a later process. */
const LEFT_OUT = new Set([STORE, LOCK_FILE, ENDPOINT_FILE, 'blobs/incoming', 'best-effort']);

/** Read them after the store, which names only files that are there already. A node within the directory is not among them. */
export async function* filesIn(data: string, except: string, folder = ''): AsyncGenerator<BackupRecord> {
  const entries = await readdir(join(data, folder), { withFileTypes: true }).catch(unlessGone);
  for (const entry of entries ?? []) {
    const path = folder ? `${folder}/${entry.name}` : entry.name;
    const full = join(data, path);
    if (LEFT_OUT.has(path) || path.endsWith(TEMPORARY_SUFFIX) || full === except) continue;
    if (entry.isDirectory() && !existsSync(join(full, FORMAT_FILE))) yield* filesIn(data, except, path);
    if (!entry.isFile()) continue;
    try {
      let isEmpty = true;
      for await (const chunk of createReadStream(full, {
        highWaterMark: CHUNK_BYTES,
      }) as AsyncIterable<Buffer>) {
        isEmpty = false;
        yield { type: 'file', path, chunk };
      }
      if (isEmpty) yield { type: 'file', path, chunk: NO_BYTES };
    } catch (error) {
      unlessGone(error);
    }
  }
}

function unlessGone(error: unknown): undefined {
  if (codeOf(error) !== 'ENOENT') throw error;
  return undefined;
}

export async function unpack(records: AsyncIterable<BackupRecord>, into: string): Promise<void> {
  const folders = new Set([into]);
  let store: StoreBuilder | undefined;
  let current: { path: string; file: FileHandle } | undefined;
  async function finishFile(): Promise<void> {
    const { file } = current ?? {};
    current = undefined;
    try {
      await file?.sync();
    } finally {
      await file?.close();
    }
  }
  try {
    for await (const record of records) {
      if (record.type === 'rows') {
        await (store ??= new StoreBuilder(join(into, STORE))).add(record);
        continue;
      }
      if (record.path !== current?.path) {
        await finishFile();
        const parts = record.path.split('/');
        if (parts[0] === STORE || parts.some((part) => /^\.{0,2}$|[\\\0]/.test(part)))
          throw invalidBackup('The backup names a file outside its directory.');
        const full = join(into, ...parts);
        for (let folder = dirname(full); !folders.has(folder); folder = dirname(folder)) folders.add(folder);
        await mkdir(dirname(full), { recursive: true, mode: 0o700 });
        current = { path: record.path, file: await open(full, 'w', 0o600) };
      }
      await current.file.writeFile(record.chunk);
    }
  } finally {
    await Promise.all([finishFile(), store?.close()]);
  }
  if (!existsSync(join(into, FORMAT_FILE))) throw invalidBackup('The backup holds no data directory.');
  for (const folder of folders) await syncDirectory(folder);
}

/**
 * Has `build` make a data directory aside, and moves it into the empty `data` once it is whole. The format file goes
 * last, so no node starts on half of one.
 */
export async function buildInto<T>(data: string, build: (stage: string) => Promise<T>): Promise<T> {
  const stage = join(data, STAGE);
  async function assertEmpty(): Promise<void> {
    if ((await readdir(data)).some((name) => name !== STAGE && name !== 'lost+found'))
      throw new FreeholdError(
        'USAGE',
        `${data} is not empty, and nothing is restored over other data. Choose a new directory with --data.`,
      );
  }
  await mkdir(data, { recursive: true, mode: 0o700 });
  await assertEmpty();
  try {
    await rm(stage, { recursive: true, force: true });
    await mkdir(stage, { mode: 0o700 });
    const built = await build(stage);
    await assertEmpty();
    for (const name of await readdir(stage))
      if (name !== FORMAT_FILE) await rename(join(stage, name), join(data, name));
    await syncDirectory(data);
    await rename(join(stage, FORMAT_FILE), join(data, FORMAT_FILE));
    await Promise.all([data, dirname(data)].map(syncDirectory));
    return built;
  } finally {
    await rm(stage, { recursive: true, force: true });
  }
}
