import { readFile } from 'node:fs/promises';
import { resolve } from 'node:path';
import {
  assertFlowBundleIsSandboxSafe,
  createNodeModuleErrorPlugin,
  createPseudoPackagePlugin,
  createSwcPlugin,
  type WorkflowManifest,
} from '@workflow/builders';
import { build, type BuildOptions, type Metafile, type Plugin } from 'esbuild';
import { FreeholdError } from '../../node/errors.ts';
import { toUtf8 } from '../../protocol/bytes.ts';
import { sorted } from '../../protocol/codec.ts';
import { packBundle } from '../bundle.ts';
import { discover, type Discovered } from './discover.ts';
import { findEscapes } from './escapes.ts';
import { withSdkEdits } from './sdk-edits/plugin.ts';
import { importsOf, onlyWhereNeeded, ownPackagesAsFallback, withoutOtherWorlds } from './plugins.ts';

export interface Built {
  packed: Uint8Array;
  /** Every file that went into the bundle. */
  inputs: string[];
}

interface Part {
  code: string;
  /** With each module under its path from the app. */
  labelled: string;
  metafile: Metafile;
}

const ENGINE_ENTRY = `
export { setWorld, workflowEntrypoint } from 'workflow/runtime';
export { resumeWebhook } from 'workflow/api';`;

// CommonJS packages expect these. A bundle has no directory, so they point at the executor's.
const COMMON_JS_GLOBALS = `import { createRequire as __createRequire } from 'node:module';
var __dirname = process.cwd(), __filename = __dirname + '/bundle.js', require = __createRequire(__filename);`;

const FOR_NODE: BuildOptions = {
  platform: 'node',
  format: 'esm',
  banner: { js: COMMON_JS_GLOBALS },
  external: ['bun', 'bun:*'],
};

const FOR_THE_VM: BuildOptions = {
  platform: 'neutral',
  format: 'cjs',
  mainFields: ['module', 'main'],
  conditions: ['workflow'],
  banner: { js: 'globalThis.__private_workflows = new Map();' },
};

/** Compiles an app with the SDK's compiler. The same sources give the same bytes, wherever they lie. */
export async function compile(app: string): Promise<Built> {
  const found = await discover(app);
  const manifest: WorkflowManifest = {};
  const withDirectives = new Set([...found.workflows, ...found.steps, ...found.classes]);
  const compiler = (mode: 'step' | 'workflow', workflowManifest: WorkflowManifest): Plugin[] => [
    createPseudoPackagePlugin(),
    onlyWhereNeeded(createSwcPlugin({ mode, projectRoot: app, workflowManifest }), withDirectives),
  ];

  // In turn, so that a mistake in the app is reported once.
  const orchestrator = await bundlePart(app, found, importsOf([...found.workflows, ...found.classes]), {
    ...FOR_THE_VM,
    plugins: [...compiler('workflow', manifest), createNodeModuleErrorPlugin()],
  });
  await assertFlowBundleIsSandboxSafe({ bundleText: orchestrator.code, metafile: orchestrator.metafile });
  const [steps, engine] = await Promise.all([
    bundlePart(app, found, importsOf([...found.steps, ...found.classes]), {
      ...FOR_NODE,
      plugins: compiler('step', {}),
    }),
    // Keeping names costs each closure a call, and the runtime makes many for each step.
    bundlePart(app, found, ENGINE_ENTRY, {
      ...FOR_NODE,
      keepNames: false,
      plugins: [withSdkEdits(found.sdkVersion)],
    }),
  ]);

  const workflows = Object.values(manifest.workflows ?? {}).flatMap((file) => Object.values(file));
  // A party may have no workflow, and only offer steps to those of another.
  if (workflows.length === 0 && !(await offersSteps(found))) {
    throw new FreeholdError('BUILD_FAILED', `No file in ${app} has a function marked "use workflow".`, {
      details: { workflows: [] },
    });
  }
  const inputs = [orchestrator, steps, engine].flatMap(({ metafile }) => Object.keys(metafile.inputs));
  return {
    packed: packBundle({
      sdkVersion: found.sdkVersion,
      workflows: sorted(new Set(workflows.map(({ workflowId }) => workflowId)), (name) => name),
      escapes: await findEscapes(app, orchestrator.labelled, Object.keys(orchestrator.metafile.inputs)),
      engine: toUtf8(engine.code),
      orchestrator: toUtf8(orchestrator.code),
      steps: toUtf8(steps.code),
    }),
    inputs: [
      ...new Set([
        ...inputs.map((input) => resolve(app, input)),
        ...(found.tsconfig ? [found.tsconfig] : []),
      ]),
    ],
  };
}

async function offersSteps({ steps }: Discovered): Promise<boolean> {
  const sources = await Promise.all(
    steps.filter((file) => !file.includes('node_modules')).map((file) => readFile(file, 'utf8')),
  );
  return sources.some((source) => /\.owner\s*=/.test(source));
}

async function bundlePart(
  app: string,
  found: Discovered,
  entry: string,
  options: BuildOptions,
): Promise<Part> {
  const { outputFiles, metafile } = await build({
    stdin: { contents: entry, resolveDir: found.sdkHome, sourcefile: 'entry.js' },
    absWorkingDir: app,
    tsconfig: found.tsconfig,
    resolveExtensions: ['.ts', '.tsx', '.mts', '.cts', '.js', '.jsx', '.mjs', '.cjs', '.json'],
    target: 'es2022',
    supported: { 'import-attributes': true },
    keepNames: true,
    // An escaped path would not be recognised below.
    charset: 'utf8',
    logLevel: 'silent',
    ...options,
    plugins: [ownPackagesAsFallback(), withoutOtherWorlds(), ...(options.plugins ?? [])],
    bundle: true,
    write: false,
    metafile: true,
  });
  const labelled = outputFiles[0]?.text ?? '';
  return { code: withoutInstallPaths(labelled, metafile), labelled, metafile };
}

/** esbuild labels each module with its path from the app, which would tie the infohash to a directory. */
function withoutInstallPaths(code: string, { inputs }: Metafile): string {
  // A label is a comment or a method's name. A string in the app that spells the same path is neither.
  const labels = /^( *(?:\/\/ |(?:async )?"))([^"\n]+)(?=$|"\()/gm;
  return code.replace(labels, (line, lead: string, path: string) => {
    if (!Object.hasOwn(inputs, path)) return line;
    if (path.includes('node_modules/')) return lead + path.slice(path.lastIndexOf('node_modules/'));
    return path.startsWith('../') || path.endsWith('entry.js')
      ? lead + path.slice(path.lastIndexOf('/') + 1)
      : line;
  });
}
