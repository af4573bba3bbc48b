import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { serve } from '../support/served.ts';
import { terminal } from '../support/terminal.ts';

// Debian's python3-libtorrent is there for the system's Python only.
const LIBTORRENT = ['/usr/bin/python3', join(import.meta.dirname, 'libtorrent_peer.py')];

// The last has more pieces than one hash request covers.
describe.each([1, 16_385, 262_144, 262_145, 5_000_000, 140_000_000])('an object of %i bytes', (size) => {
  test('goes from libtorrent to Freehold', async () => {
    const content = randomBytes(size);
    const shell = terminal({ 'theirs/payload': content });
    const [magnet] = await shell.launch([...LIBTORRENT, 'seed', 'theirs']).prints(/magnet:.*(?=\n)/);
    const got = await shell.run(['blob', 'get', magnet, 'ours']);
    expect([got.code, got.stderr]).toEqual([0, '']);
    expect(readFileSync(shell.path('ours')).equals(content)).toBe(true);
  });

  test('goes from Freehold to libtorrent', async () => {
    const content = randomBytes(size);
    const shell = terminal({ ours: content });
    await serve(shell, ['executor'], { env: { FREEHOLD_BLOBS_PORT: '0' } });
    const { magnet } = (await shell.run(['blob', 'put', 'ours', '--json'])).json;
    const got = await shell.launch([...LIBTORRENT, 'leech', magnet, 'theirs']).ended;
    expect([got.code, got.stderr]).toEqual([0, '']);
    expect(readFileSync(shell.path('theirs/payload')).equals(content)).toBe(true);
  });
});
