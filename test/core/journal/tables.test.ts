import { expect, it } from 'vitest';
import type { Scan } from '../../../core/journal/tables.ts';
import { uint } from '../../../core/protocol/codec.ts';
import { coded } from '../protocol/coded.ts';
import { openSite, restart } from './site.ts';

it('shows writes at once, in order, and after a restart', async () => {
  const site = await openSite();
  const table = site.store.tables.table('t', uint);
  table.put('a', 1);
  table.delete('a');
  table.put('b', 1);
  table.put('b', 2);
  expect([await table.get('a'), await table.get('b')]).toEqual([undefined, 2]);
  table.put('c', 3);
  const again = (await restart(site)).store.tables.table('t', uint);
  expect(await again.scan({ limit: 9 })).toEqual([
    { key: 'b', value: 2 },
    { key: 'c', value: 3 },
  ]);
});

it('scans by prefix, cursor, direction and limit, and never leaves its prefix', async () => {
  const { tables } = (await openSite()).store;
  for (const name of ['s', 't', 'tt'])
    for (const key of ['a1', 'b1', 'b2', 'b😀', 'c1']) tables.table(name, uint).put(key, 0);
  const keysOf = async (scan: Partial<Scan>) =>
    (await tables.table('t', uint).scan({ limit: 9, ...scan })).map(({ key }) => key).join(' ');
  expect(await keysOf({})).toBe('a1 b1 b2 b😀 c1');
  expect(await keysOf({ limit: 2, reverse: true })).toBe('c1 b😀');
  expect(await keysOf({ prefix: 'b', after: 'b1' })).toBe('b2 b😀');
  expect(await keysOf({ prefix: 'b', after: 'b2', reverse: true })).toBe('b1');
  expect(await keysOf({ prefix: 'b', after: 'a' })).toBe('b1 b2 b😀');
  expect(await keysOf({ prefix: 'b', after: 'd', reverse: true })).toBe('b😀 b2 b1');
  expect(await keysOf({ prefix: 'b', after: 'd' })).toBe('');
  expect(await keysOf({ prefix: 'b', after: 'a', reverse: true })).toBe('');
});

it('scans more rows than one batch holds', async () => {
  const table = (await openSite()).store.tables.table('t', uint);
  for (let i = 0; i < 600; i++) table.put(`${i}`, i);
  expect(await table.scan({ limit: 599 })).toHaveLength(599);
});

it('drops the tables under a prefix and no others', async () => {
  const { tables } = (await openSite()).store;
  const all = ['index/a', 'index/b', 'runs2'].map((name) => tables.table(name, uint));
  for (const table of all) table.put('k', 1);
  tables.drop('index/');
  expect(await Promise.all(all.map((table) => table.get('k')))).toEqual([undefined, undefined, 1]);
});

it('does not open a row that was moved to another key', async () => {
  const { store, rocks } = await openSite();
  const table = store.tables.table('t', uint);
  table.put('a', 1);
  await store.tables.written();
  const batch = rocks.write({ autoDestroy: true });
  batch.tryPut(Buffer.from('t/b'), (await rocks.get(Buffer.from('t/a')))!);
  await batch.flush();
  await expect(table.get('b')).rejects.toThrow(coded('DECRYPTION_FAILED'));
});
