import { join } from 'node:path';
import { expect, it } from 'vitest';
import { z } from 'zod';
import { type ConfigSources, loadConfig, nodeSettings } from '../../../core/node/config.ts';
import { scratch } from '../../support/scratch.ts';
import { coded } from '../protocol/coded.ts';
import { SAVED_AS } from './saved-as.ts';

const server = z.strictObject({
  host: z.string().default('localhost'),
  port: z.int().max(65_535).default(0),
  tls: z.boolean().default(false),
});
const schema = z.strictObject({ ...nodeSettings, server: server.prefault({}) });

const fileOf = (content: string | Buffer) => join(scratch({ 'freehold.toml': content }), 'freehold.toml');
const load = (content: string | Buffer, sources: Partial<ConfigSources> = {}) =>
  loadConfig(schema, { file: fileOf(content), env: {}, ...sources });
const portFlag = (value?: string) => ({ 'server.port': { flag: '--port', value } });

it('needs no file', async () => {
  expect(await loadConfig(schema, { env: {}, search: [join(scratch(), 'absent.toml')] })).toMatchObject({
    log_level: 'info',
    server: { port: 0 },
  });
});

it('overrides the file by the environment, and that by flags', async () => {
  const portWith = async (variable?: string, flag?: string) => {
    const sources = { env: { FREEHOLD_SERVER_PORT: variable }, flags: portFlag(flag) };
    return (await load('[server]\nport = 1', sources)).server.port;
  };
  expect([await portWith(), await portWith(''), await portWith('2'), await portWith('2', '3')]).toEqual([
    1, 1, 2, 3,
  ]);
});

it('reads a variable as the type of its setting', async () => {
  const env = { FREEHOLD_SERVER_TLS: '1', FREEHOLD_SERVER_HOST: '1', FREEHOLD_SERVER_PORT: '1' };
  expect((await load('', { env })).server).toEqual({ tls: true, host: '1', port: 1 });
});

it('reads the file that FREEHOLD_CONFIG names, and searches when that is empty', async () => {
  const search = [fileOf('name = "found"')];
  const nameWith = async (FREEHOLD_CONFIG: string) =>
    (await loadConfig(schema, { env: { FREEHOLD_CONFIG }, search })).name;
  expect([await nameWith(fileOf('name = "named"')), await nameWith('')]).toEqual(['named', 'found']);
});

it('refuses a named file that is missing', async () => {
  await expect(load('', { file: join(scratch(), 'absent.toml') })).rejects.toThrow(
    coded('FILE_UNREADABLE', 'no such file'),
  );
});

it.each(SAVED_AS)('reads %s, and counts its lines', async (_name, save) => {
  expect((await load(save('[server]\nhost = "é😀"\n'))).server.host).toBe('é😀');
  await expect(load(save('[server]\n\nport = "x"\n'))).rejects.toThrow(
    coded('CONFIG_INVALID', 'freehold.toml:3:'),
  );
});

it.each([
  [
    'a misspelt key',
    '# port = 1\n[server]\nprot = 1',
    ':3: server.prot is not a setting. Did you mean "port"?',
  ],
  ['a key in capitals', '[server]\nPORT = 1', 'Did you mean "port"?'],
  ['a misspelt table', '\n[sever]\nport = 1', ':2: sever is not a setting. Did you mean "server"?'],
  ['a key outside its table', 'port = 1', 'Did you mean "server.port"?'],
  ['a key like no other', '[server]\nzzzzzzzz = 1', 'The settings here are host, port, tls.'],
  ['a bad dotted key', 'name = "a"\nserver.port = 70000', ':2: server.port:'],
  ['a bad key in an inline table', '\nserver = { port = true }', ':2: server.port:'],
  ['two faults at once', 'log_level = "loud"\nmin_free_mb = -1', /:1: log_level:.*\n.*:2: min_free_mb:/],
])('says where to find %s', async (_what, text, message) => {
  await expect(load(text)).rejects.toThrow(coded('CONFIG_INVALID', message));
});

it('names the variable or flag that holds a bad value', async () => {
  await expect(load('', { env: { FREEHOLD_SERVER_PORT: 'x' } })).rejects.toThrow(
    /^FREEHOLD_SERVER_PORT: server.port/,
  );
  await expect(load('', { flags: portFlag('1.5') })).rejects.toThrow(/^--port: server.port/);
});

it('names the file in which a required setting belongs, when there is none', async () => {
  await expect(loadConfig(z.strictObject({ url: z.string() }), { env: {} })).rejects.toThrow(
    /^freehold.toml: url:/,
  );
});

it('gives the line of a syntax error without quoting it', async () => {
  const error = await load('\nname = "hunter2').catch((error) => error);
  expect(error).toEqual(coded('CONFIG_INVALID', 'freehold.toml:2:'));
  expect(error.message).not.toContain('hunter2');
});
