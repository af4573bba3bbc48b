import { realpath } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { dirname, join, relative, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { BaseBuilder } from '@workflow/builders';

/** Where `workflow` is looked for when the app has none. */
export const OWN_DIRECTORY = dirname(fileURLToPath(import.meta.url));

export interface Discovered {
  /** The directory from which the SDK resolves. */
  sdkHome: string;
  sdkVersion: string;
  tsconfig: string | undefined;
  /** Every source file of the app, whether it ends up in the bundle or not. */
  sources: string[];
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
    const sources = (await this.getInputFiles()).filter((file) => !isBuildOutput(relative(app, file))).sort();
    // The SDK's own steps, such as `fetch` and `start`, are found even where the app cannot resolve it.
    const builtIn = ['internal/builtins.js', 'index.js', 'api.js'].map((file) => join(sdkRoot, file));
    const found = await this.discoverEntries([...sources, ...builtIn], sdkRoot, tsconfig);
    const manifest = join(dirname(resolveFrom(sdkRoot, '@workflow/core/runtime')), '../package.json');
    return {
      sdkHome,
      sdkVersion: (createRequire(import.meta.url)(manifest) as { version: string }).version,
      tsconfig,
      sources,
      workflows: await inStableOrder(found.discoveredWorkflows, app),
      steps: await inStableOrder(found.discoveredSteps, app),
      classes: await inStableOrder(found.discoveredSerdeFiles, app),
    };
  }
}

/** Compiled copies would define every workflow a second time. */
function isBuildOutput(file: string): boolean {
  return ['dist', '.freehold'].includes(file.split(sep)[0] ?? '');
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
