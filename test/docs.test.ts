import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { charts } from '../bench/charts.ts';
import { createProgram } from '../cli/program.ts';
import { didOf } from '../core/keys/did.ts';
import { loadConfig, settingsOf } from '../core/node/config.ts';
import { parseDuration } from '../core/node/duration.ts';
import { ERRORS } from '../core/node/errors.ts';
import { upstreamSettings } from '../roles/gateway/config.ts';
import { configFile } from '../sdk/config.ts';
import { RealCircle } from './support/circle.ts';
import { blocksOf, codeIn, namesUnder, PAGES, read, rowsUnder } from './support/manual.ts';
import { ROOT, scratch } from './support/scratch.ts';
import { serve } from './support/served.ts';

test('every chart shows its table as it stands', () => {
  const drawn = charts();
  expect(drawn).toHaveLength(readdirSync(join(ROOT, 'docs/charts')).length);
  for (const [path, svg] of drawn) expect(read(`docs/${path}`), 'npm run charts').toBe(svg);
});

test('every error code is explained', () => {
  expect(namesUnder('Code', 'docs/errors.md')).toEqual(Object.keys(ERRORS).sort());
});

test.each([
  ['Setting', configFile, configFile.parse({})],
  [
    'Key',
    upstreamSettings,
    { ...upstreamSettings.parse({ url: 'http://a', allow: ['* /'] }), url: '', allow: '' },
  ],
])('every %s is listed with its default', (title, schema, defaults) => {
  const actual = settingsOf(schema).map(([key]) => {
    const value = key.split('.').reduce((table: any, name) => table?.[name], defaults);
    return [key, key === 'gateway.upstreams' ? '' : String(value?.type ?? value ?? '')];
  });
  const listed = rowsUnder(title, 'docs/configuration.md').flatMap(([keys, value]) =>
    codeIn(keys).map((key) => [key, String(parseDuration(codeIn(value)[0] ?? '') ?? codeIn(value)[0] ?? '')]),
  );
  expect(Object.fromEntries(listed)).toEqual(Object.fromEntries(actual));
});

test('every command is listed', () => {
  const commands = createProgram().commands.flatMap((command) => [
    ...(command.commands.length === 0 || command.options.length > 0 ? [command.name()] : []),
    ...command.commands.map((inner) => `${command.name()} ${inner.name()}`),
  ]);
  const listed = namesUnder('Command', 'docs/commands.md').map((usage) => usage.replace(/ [A-Z[].*/, ''));
  expect(listed.sort()).toEqual(commands.sort());
});

test('every metric is listed', async () => {
  const circle = new RealCircle();
  onTestFinished(() => circle.close());
  const [founder, relay, gateway, wake] = await Promise.all([
    circle.form(1),
    serve(circle.shell, ['relay', '--data', 'relay', '--port', '0']),
    serve(circle.shell, ['gateway']),
    serve(circle.shell, ['wake', '--data', 'wake']),
  ]);
  const [indexer, vault] = await Promise.all([
    circle.enrol('indexer').then((member) => circle.launch(member)),
    serve(circle.shell, ['blindpeer', '--data', 'vault'], {
      env: { FREEHOLD_SWARM_BOOTSTRAP: circle.bootstrap },
    }),
  ]);
  const members = [founder, indexer, circle.at(circle.witnesses[0]!), gateway, wake, vault, relay];
  const pages = await Promise.all(members.map(async (member) => (await member.fetch('/metrics')).text()));
  const served = [...new Set(pages.join('').match(/(?<=^# TYPE )freehold_\w+/gm))];
  expect(namesUnder('Metric', 'docs/metrics.md')).toEqual(served.sort());
});

test.each(PAGES)('the links in %s lead somewhere', (page) => {
  const anchorsOf = (file: string) =>
    [...read(file).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
      heading!
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const broken = [...read(page).matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)].filter(
    ([, path, anchor]) => {
      const file = path ? join(dirname(page), path) : page;
      return !existsSync(join(ROOT, file)) || (anchor && !anchorsOf(file).includes(anchor));
    },
  );
  expect(broken.map(([link]) => link)).toEqual([]);
});

test('the README lists every page', () => {
  const listed = rowsUnder('Page', 'README.md').flatMap(
    (row) => row.join().match(/(?<=\()docs\/[\w-]+\.md/g) ?? [],
  );
  expect(listed.sort()).toEqual(PAGES.filter((page) => page.startsWith('docs/')).sort());
});

test.each(PAGES.filter((page) => blocksOf(page, 'toml').length > 0))(
  'the configs in %s are valid',
  async (page) => {
    const file = join(scratch(), 'freehold.toml');
    for (const block of blocksOf(page, 'toml')) {
      writeFileSync(
        file,
        block.replaceAll('did:key:z6Mk…', didOf(new Uint8Array(32))).replaceAll('KEY@', `${'0'.repeat(64)}@`),
      );
      await expect(loadConfig(configFile, { file, env: {} })).resolves.toBeDefined();
    }
  },
);

test('a test follows every page that has commands', () => {
  const folder = 'test/system/manual';
  const followed = readdirSync(join(ROOT, folder))
    .map((name) => read(`${folder}/${name}`))
    .join('')
    .replace(/\s/g, '');
  const withCommands = PAGES.filter((page) => blocksOf(page, 'sh').length > 0);
  // The README's are the demo, which has a test of its own, and these tests.
  expect(withCommands.filter((page) => !followed.includes(`commandsOn('${page}'`))).toEqual(['README.md']);
});
