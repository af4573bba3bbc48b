import { readdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { buildApp } from '../../../../core/engine/build/build-app.ts';
import { unpackBundle } from '../../../../core/engine/bundle.ts';
import { fromUtf8 } from '../../../../core/protocol/bytes.ts';
import { ROOT, scratch } from '../../../support/scratch.ts';
import { serve, type Served } from '../../../support/served.ts';
import { sharedTerminal } from '../../../support/terminal.ts';

const LONE_FILE = `
import { idempotencyKey } from 'freehold';
import { sleep } from 'workflow';

export async function lone() {
  'use workflow';
  await sleep(1);
  return keyed();
}

async function keyed() {
  'use step';
  return 'only-in-a-step ' + idempotencyKey();
}
`;

const shell = sharedTerminal({ 'app/flow.ts': LONE_FILE, 'a/much/deeper/copy/flow.ts': LONE_FILE });
let node: Served;
const resultOf = async (workflow: string) => {
  const { result, error } = await node.result(await node.start(workflow));
  return result ?? error;
};

beforeAll(async () => {
  node = await serve(shell);
});

describe('a folder with one file, outside any project', () => {
  let packed: Uint8Array;
  beforeAll(async () => {
    ({ packed } = await buildApp(shell.path('app')));
  });

  test('runs on our `workflow` and `freehold`', async () => {
    await node.call('/v1/deployments', packed);
    expect(await resultOf('lone')).toMatch(/^only-in-a-step [0-9a-f]{64}$/);
  });

  test('has no step code in its orchestrator', () => {
    const { orchestrator, steps } = unpackBundle(packed);
    expect([orchestrator, steps].map((part) => fromUtf8(part).includes('only-in-a-step'))).toEqual([
      false,
      true,
    ]);
  });

  test('builds the same at another depth, and is not written to, even with no cache to write to', async () => {
    vi.stubEnv('XDG_CACHE_HOME', shell.path('app/flow.ts'));
    onTestFinished(() => void vi.unstubAllEnvs());
    const deeper = await buildApp(shell.path('a/much/deeper/copy'));
    expect(await node.call('/v1/deployments', deeper.packed)).toEqual(
      await node.call('/v1/deployments', packed),
    );
    for (const app of ['app', 'a/much/deeper/copy'])
      expect(readdirSync(shell.path(app))).toEqual(['flow.ts']);
  });
});

describe('a project with its own packages', () => {
  const flow = (name: string, imports: string, value: string) =>
    `${imports}\nexport async function ${name}() {\n  'use workflow';\n  return ${value};\n}\n`;
  const step = (name: string, value: string) =>
    `export async function ${name}() {\n  'use step';\n  return ${value};\n}\n`;
  const files = {
    'package.json': '{"name":"shop","type":"module","dependencies":{"workflow":"*","old":"*","mailer":"*"}}',
    'tsconfig.json': '{ /* Aliases */ "compilerOptions": { "paths": { "@/*": ["./src/*"] } } }',
    'src/price.ts': step('price', '12'),
    'src/aliased.ts': flow('aliased', "import { price } from '@/price';", 'price()'),
    'src/legacy.ts': flow('legacy', `import old from 'old';\n${step('ask', 'old.name()')}`, 'ask()'),
    'src/mailing.ts': flow('mailing', "import { send } from 'mailer';", 'send()'),
    'src/terse-step.ts': "export async function one() { 'use step'; return 1; }",
    'src/terse.ts':
      "import { one } from './terse-step.js';\nexport async function terse() { 'use workflow'; return one(); }",
    'src/remarked.ts': flow(
      'remarked',
      "async function two() {\n  const n = 'use step'.length; return n - 6; }\nasync function three() { // Why\n 'use step'; return 3; }",
      'await two() + await three()',
    ),
    'src/windows.ts': `\ufeff${flow('windows', step('four', '4'), 'four()').replaceAll('\n', '\r\n')}`,
    'src/paths.ts': flow('paths', "import '../../beyond.ts';", '[\n"../beyond.ts",\n"é😀"]'),
    '../beyond.ts': 'globalThis.beyond = true;',
    'dist/aliased.js': flow('aliased', '', '0'),
    '.history/aliased.ts': flow('aliased', '', '0'),
    'node_modules/old/package.json': '{"name":"old","version":"1.0.0"}',
    'node_modules/old/index.js':
      "const { basename } = require('path');\nexports.name = () => basename('/a/commonjs');",
    'node_modules/mailer/package.json':
      '{"name":"mailer","version":"2.0.0","type":"module","exports":"./index.js","peerDependencies":{"workflow":"*"}}',
    'node_modules/mailer/index.js': `import { getStepMetadata } from 'workflow';\n${step('send', '`sent on attempt ${getStepMetadata().attempt}`')}`,
  };
  beforeAll(async () => {
    shell.write(Object.fromEntries(Object.entries(files).map(([name, text]) => [`shop/${name}`, text])));
    symlinkSync(join(ROOT, 'node_modules/workflow'), shell.path('shop/node_modules/workflow'));
    await node.call('/v1/deployments', (await buildApp(shell.path('shop'))).packed);
  });

  test.each([
    ['tsconfig paths, and ignores copies of its sources', 'aliased', 12],
    ['a CommonJS dependency', 'legacy', 'commonjs'],
    ["a dependency's own steps", 'mailing', 'sent on attempt 1'],
    ['directives that are not on lines of their own', 'terse', 1],
    ['a directive after a comment', 'remarked', 5],
    ['a file with a byte-order mark and CRLF', 'windows', 4],
    ['a string that spells the path of a module', 'paths', ['../beyond.ts', 'é😀']],
  ])('runs with %s', async (_, workflow, result) => {
    expect(await resultOf(workflow)).toEqual(result);
  });
});

describe('a build error names its file and line', () => {
  // The compiler drops types and blank lines, which moves every line after these.
  const source = (...lines: string[]) => ['interface Order {', '  id: string;', '}', '', ...lines].join('\n');
  const flow = (head: string, body: string) =>
    source(head, 'export async function flow() {', "  'use workflow';", body, '}');
  const errorsOf = (files: Record<string, string | Buffer>) =>
    buildApp(scratch(files)).then(
      () => [],
      ({ code, message }) => [code, ...message.split('\n').sort()],
    );

  test('for each mistake that the compilers find', async () => {
    expect(
      await errorsOf({
        'a/syntax.ts': flow('', 'const x = ;'),
        'b.ts': flow("// Was './missing'.\nimport { x } from './missing';", 'return x;'),
        'c.ts': source('export function flow() {', "  'use workflow';", '}'),
        'e.ts': flow('// await\nconst early: number = await Promise.resolve(1);', 'return early;'),
        'd.ts': source("export function inline() { 'use workflow'; }"),
      }),
    ).toEqual([
      'BUILD_FAILED',
      'a/syntax.ts:8: Expression expected',
      'b.ts:6: Could not resolve "./missing"',
      'c.ts:5: Functions marked with "use workflow" must be async functions',
      'd.ts:5: Functions marked with "use workflow" must be async functions',
      expect.stringMatching(/^e\.ts:6: Top-level await/),
    ]);
  });

  test('for an import of what is not exported', async () => {
    const errors = await errorsOf({
      'flow.ts': flow("import {\n  slep,\n} from 'workflow';", 'await slep(1);'),
    });
    expect(errors).toEqual([
      'BUILD_FAILED',
      expect.stringMatching(/^flow\.ts:6: No matching export .*"slep"/),
    ]);
  });

  test('for a file saved as UTF-16', async () => {
    const errors = await errorsOf({ 'flow.ts': Buffer.from(`\ufeff${flow('', '')}`, 'utf16le') });
    expect(errors).toEqual(['BUILD_FAILED', 'flow.ts:1: This is UTF-16. Save it as UTF-8.']);
  });

  test.each([
    ['imported', flow("import { hostname } from 'node:os';", 'return hostname();')],
    ['imported dynamically', flow('', "return (await import('node:os')).hostname();")],
  ])('for a Node module that is %s in a workflow', async (_, text) => {
    expect(await errorsOf({ 'src/flow.ts': text })).toEqual([
      'BUILD_FAILED',
      expect.stringMatching(/^src\/flow\.ts:8: .*"node:os"/),
    ]);
  });
});

test('a folder with no workflow says so', async () => {
  await expect(buildApp(scratch({ 'a.ts': '' }))).rejects.toMatchObject({
    code: 'BUILD_FAILED',
    message: expect.stringContaining('has a function marked "use workflow"'),
  });
});

test('reports each escape that workflow code can reach, by file and line, and none in a step', async () => {
  const app = scratch({
    'flow.ts': `import { approval } from 'freehold';
import { label } from './text.ts';

export async function flow(performance: { now: number }) {
  'use workflow';
  const region: string | undefined = process.env.REGION;
  await approval({ grantedTo: [], about: new Date().getHours() + performance.now });
  return [region, label(await read()), new Intl.NumberFormat()];
}

async function read() {
  'use step';
  return process.env.HOME!.toLocaleUpperCase();
}`,
    'text.ts': `export const label = (text: string) =>
  text
    .trim()
    .toLocaleLowerCase();

export const unused = () => Math.sin(1);`,
  });
  expect(unpackBundle((await buildApp(app)).packed).escapes).toEqual([
    { file: 'flow.ts', line: 6, what: 'process.env' },
    { file: 'flow.ts', line: 7, what: 'getHours()' },
    { file: 'flow.ts', line: 8, what: 'Intl.NumberFormat' },
    { file: 'text.ts', line: 4, what: 'toLocaleLowerCase()' },
  ]);
});
