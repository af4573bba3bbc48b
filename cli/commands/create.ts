import { cp, mkdir, readdir, writeFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { basename, dirname, join, resolve } from 'node:path';
import { FreeholdError, messageOf } from '../../core/node/errors.ts';
import { type CommonOptions, print } from '../output.ts';

interface Manifest {
  dependencies: Record<string, string>;
  devDependencies: Record<string, string>;
}

const TSCONFIG = {
  compilerOptions: {
    target: 'es2023',
    lib: ['esnext'],
    module: 'nodenext',
    types: ['node'],
    strict: true,
    skipLibCheck: true,
    noEmit: true,
  },
  include: ['workflows'],
};

/** Contacts nobody. The app runs without an install, since `dev` lends what a folder lacks. */
export async function create(given: string, options: CommonOptions & { from?: string }): Promise<void> {
  const require = createRequire(import.meta.url);
  const home = dirname(require.resolve('freehold/package.json'));
  const { dependencies, devDependencies } = require('freehold/package.json') as Manifest;
  const folder = resolve(given);
  const manifest = {
    name:
      basename(folder)
        .toLowerCase()
        .replace(/[^a-z0-9-]+/g, '-')
        .replace(/^-|-$/g, '')
        .slice(0, 200) || 'app',
    private: true,
    type: 'module',
    scripts: { dev: 'freehold dev', check: 'tsc' },
    dependencies: { freehold: options.from ?? `file:${home}`, workflow: dependencies.workflow },
    devDependencies: {
      '@types/node': devDependencies['@types/node'],
      typescript: devDependencies.typescript,
    },
  };
  const files = {
    'package.json': `${JSON.stringify(manifest, null, 2)}\n`,
    'tsconfig.json': `${JSON.stringify(TSCONFIG, null, 2)}\n`,
    '.gitignore': 'node_modules/\n.freehold/\n',
  };
  try {
    await mkdir(folder, { recursive: true });
    if ((await readdir(folder)).some((name) => name !== '.git'))
      throw new FreeholdError(
        'USAGE',
        `${given} is not empty. Name a new folder, or see docs/apps.md for an app that exists.`,
      );
    await cp(join(home, 'examples/starter'), folder, { recursive: true, force: false });
    for (const [name, text] of Object.entries(files))
      await writeFile(join(folder, name), text, { flag: 'wx' });
  } catch (error) {
    throw error instanceof FreeholdError
      ? error
      : new FreeholdError('FILE_UNWRITABLE', `Cannot make ${given}: ${messageOf(error)}.`);
  }
  const word = /^[\w./][\w./-]*$/.test(given) ? given : `'${folder.replaceAll("'", `'\\''`)}'`;
  print(options, { path: folder, workflows: ['signup'] }, () => [
    `Made an app in ${folder}. Its README says what to try.`,
    '',
    `  cd ${word}`,
    '  npm install',
    '  npx freehold dev',
  ]);
}
