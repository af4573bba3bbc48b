// Watches, holds and fails the syncs of a real store.
import { readdirSync, readFileSync } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { join } from 'node:path';
import { onTestFinished, vi } from 'vitest';
import { gate } from '../node/gate.ts';

/** The write-ahead log is the only file that gets `datasync`. */
export async function spyOnFiles(method: 'sync' | 'datasync') {
  const file = await open(import.meta.filename);
  await file.close();
  const spy = vi.spyOn(Object.getPrototypeOf(file) as FileHandle, method);
  onTestFinished(() => spy.mockRestore());
  return spy;
}

export async function holdNextSync() {
  const held = gate();
  (await spyOnFiles('datasync')).mockImplementationOnce(held.pass);
  onTestFinished(held.open);
  return held;
}

export async function failNextSync() {
  (await spyOnFiles('datasync')).mockRejectedValueOnce(new Error('EIO: i/o error'));
}

export function filesHolding(path: string, bytes: Uint8Array | string) {
  return readdirSync(path, { recursive: true, withFileTypes: true })
    .filter(
      (file) => file.isFile() && readFileSync(join(file.parentPath, file.name)).includes(Buffer.from(bytes)),
    )
    .map(({ name }) => name);
}
