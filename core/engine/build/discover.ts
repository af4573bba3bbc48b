import { readFile, realpath } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { dirname, join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { applySwcTransform, BaseBuilder } from '@workflow/builders';
import { FreeholdError } from '../../node/errors.ts';
import { isSkipped } from './sources.ts';

/** Where `workflow` is looked for when the app has none. */
export const OWN_DIRECTORY = dirname(fileURLToPath(import.meta.url));

/** The compilers read only UTF-8, and would see no workflow in such a file. */
const DIRECTIVE_IN_UTF16 = new RegExp(
  ['use step', 'use workflow'].map((text) => [...text].join('\0')).join('|'),
);

export interface Discovered {
  /** The directory from which the SDK resolves. */
  sdkHome: string;
  sdkVersion: string;
  tsconfig: string | undefined;
  workflows: string[];
  steps: string[];
  /** Files with classes that cross between workflows and steps. */
  classes: string[];
}

function resolveFrom(directory: string, specifier: string): string {
  return createRequire(join(directory, 'index.js')).resolve(specifier);
}

function findSdk(app: string): { sdkHome: string; sdkRoot: string } {
  for (const sdkHome of [app, OWN_DIRECTORY]) {
    try {
      return { sdkHome, sdkRoot: dirname(resolveFrom(sdkHome, 'workflow/runtime')) };
    } catch {
      continue;
    }
  }
  throw new Error('The package "workflow" is not installed.');
}

/** The SDK's builder, used for finding directives. Its bundling writes into the app, so that is done apart. */
class Discovery extends BaseBuilder {
  async build(): Promise<void> {}

  async discover(): Promise<Discovered> {
    const app = this.config.workingDir;
    const { sdkHome, sdkRoot } = findSdk(app);
    const tsconfig = await this.findTsConfigPath();
    const sources = (await this.getInputFiles()).filter((file) => !isSkipped(app, file)).sort();
    // The SDK's own steps, such as `fetch` and `start`, are found even where the app cannot resolve it.
    const builtIn = ['internal/builtins.js', 'index.js', 'api.js'].map((file) => join(sdkRoot, file));
    const found = await this.discoverEntries([...sources, ...builtIn], sdkRoot, tsconfig);
    for (const file of found.discoveredFiles ?? []) {
      const source = await readFile(file, 'utf8').catch(() => '');
      if (DIRECTIVE_IN_UTF16.test(source))
        throw new FreeholdError(
          'BUILD_FAILED',
          `${relative(app, file)}:1: This is UTF-16. Save it as UTF-8.`,
        );
      for (const [kind, files] of [
        ['step', found.discoveredSteps],
        ['workflow', found.discoveredWorkflows],
      ] as const) {
        if (!files.has(file) && (await hasDirective(kind, { file, source }, app))) files.add(file);
      }
    }
    const manifest = join(dirname(resolveFrom(sdkRoot, '@workflow/core/runtime')), '../package.json');
    return {
      sdkHome,
      sdkVersion: (createRequire(import.meta.url)(manifest) as { version: string }).version,
      tsconfig,
      workflows: await inStableOrder(found.discoveredWorkflows, app),
      steps: await inStableOrder(found.discoveredSteps, app),
      classes: await inStableOrder(found.discoveredSerdeFiles, app),
    };
  }
}

/** The SDK's search misses a directive that shares its line, which its compiler honours. So that is asked too. */
async function hasDirective(
  kind: 'step' | 'workflow',
  { file, source }: { file: string; source: string },
  app: string,
): Promise<boolean> {
  const beginsAStatement = new RegExp(String.raw`(?:^|[{;]|\*/)[ \t]*(['"])use ${kind}\1`, 'm');
  if (!source.includes(`use ${kind}`) || !beginsAStatement.test(source)) return false;
  return applySwcTransform(file, source, 'workflow', file, app).then(
    ({ workflowManifest }) => workflowManifest[`${kind}s`] !== undefined,
    // If it is the app's own, bundling it reports the mistake with its place.
    () => !isSkipped(app, file),
  );
}

/** An order that does not depend on where the app or its packages are installed. */
async function inStableOrder(files: Set<string>, app: string): Promise<string[]> {
  const name = (file: string): string =>
    file.includes('node_modules')
      ? `0${file.slice(file.lastIndexOf('node_modules'))}`
      : `1${relative(app, file)}`;
  const real = new Set(await Promise.all([...files].map((file) => realpath(file))));
  return [...real].sort((a, b) => (name(a) < name(b) ? -1 : 1));
}

export function discover(app: string): Promise<Discovered> {
  const unused = { stepsBundlePath: '', workflowsBundlePath: '', webhookBundlePath: '' };
  return new Discovery({ buildTarget: 'standalone', workingDir: app, dirs: ['.'], ...unused }).discover();
}
