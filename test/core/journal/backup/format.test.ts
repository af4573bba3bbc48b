import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { expect, it } from 'vitest';
import { unpack } from '../../../../core/journal/backup/directory.ts';
import { BACKUP_MAGIC, type BackupRecord, framed, unframed } from '../../../../core/journal/backup/format.ts';
import { scratch } from '../../../support/scratch.ts';

const file = (path: string, text: string): BackupRecord => ({ type: 'file', path, chunk: Buffer.from(text) });
const RECORDS = [file('format.json', '{}'), file('keys/a', 'one'), file('keys/a', 'two'), file('empty', '')];
const read = (bytes: Uint8Array) =>
  Array.fromAsync(unframed(Readable.from([...bytes].map((byte) => Buffer.of(byte)))));
const whole = await buffer(framed(Readable.from(RECORDS)));

it('gives back its files, however it is cut into chunks', async () => {
  const into = scratch();
  await unpack(Readable.from(await read(whole)), into);
  expect(['keys/a', 'empty'].map((name) => readFileSync(join(into, name), 'utf8'))).toEqual(['onetwo', '']);
});

it('is refused with any byte changed, missing or added', async () => {
  const version = BACKUP_MAGIC.length + 4;
  for (let at = 0; at < whole.length; at++) {
    const code = at === version ? 'FORMAT_UNSUPPORTED' : 'BACKUP_INVALID';
    await expect(read(whole.with(at, whole[at]! ^ 2))).rejects.toMatchObject({ code });
    await expect(read(whole.subarray(0, at))).rejects.toMatchObject({ code: 'BACKUP_INVALID' });
  }
  await expect(read(Buffer.concat([whole, Buffer.of(0)]))).rejects.toMatchObject({ code: 'BACKUP_INVALID' });
});

it.each(['../out', '/out', 'keys/../../out', 'store/CURRENT', 'a\\..\\out', ''])(
  'writes no file at %j',
  async (path) => {
    const root = scratch();
    await expect(unpack(Readable.from([file(path, 'x')]), join(root, 'in'))).rejects.toMatchObject({
      code: 'BACKUP_INVALID',
    });
    expect(existsSync(join(root, 'out'))).toBe(false);
  },
);
