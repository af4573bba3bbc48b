import { extname } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { OnLoadOptions, Plugin, PluginBuild } from 'esbuild';
import { OWN_DIRECTORY } from './discover.ts';

const OWN_STEP_HELPERS = fileURLToPath(
  new URL(`../../../sdk/index${extname(import.meta.url)}`, import.meta.url),
);

/** Lends our `workflow` and `freehold` to an app that has none of its own. */
export function ownPackagesAsFallback(): Plugin {
  return {
    name: 'freehold-fallback',
    setup(build: PluginBuild): void {
      build.onResolve({ filter: /^(workflow|freehold|@workflow\/[\w-]+)(\/|$)/ }, async (args) => {
        if (args.pluginData !== undefined) return undefined;
        const options = { kind: args.kind, pluginData: { skipSwcPlugin: true } };
        const theirs = await build.resolve(args.path, { ...options, resolveDir: args.resolveDir });
        if (theirs.errors.length === 0) return undefined;
        if (args.path === 'freehold') return { path: OWN_STEP_HELPERS };
        const ours = await build.resolve(args.path, { ...options, resolveDir: OWN_DIRECTORY });
        return ours.errors.length === 0 ? { path: ours.path } : undefined;
      });
    },
  };
}

/** A bundle always runs on Freehold's World. The SDK's own two would be most of its size. */
export function withoutOtherWorlds(): Plugin {
  return {
    name: 'freehold-one-world',
    setup(build: PluginBuild): void {
      build.onResolve({ filter: /^@workflow\/world-(local|vercel)$/ }, ({ importer }) =>
        /[\\/]runtime[\\/]world\.js$/.test(importer) ? { path: 'world', namespace: 'other' } : undefined,
      );
      build.onLoad({ filter: /^world$/, namespace: 'other' }, () => ({
        contents:
          'export function createWorld() { throw new Error("A Freehold bundle has no other World."); }',
      }));
    },
  };
}

/** Keeps the SDK's compiler off the packages that have no directives, which is where its time would go. */
export function onlyWhereNeeded(compiler: Plugin, filesWithDirectives: Set<string>): Plugin {
  return {
    name: compiler.name,
    setup(build: PluginBuild): void | Promise<void> {
      const onLoad = (options: OnLoadOptions, load: Parameters<PluginBuild['onLoad']>[1]): void =>
        build.onLoad(options, (args) =>
          filesWithDirectives.has(args.path) || !/[\\/]node_modules[\\/]/.test(args.path)
            ? load(args)
            : undefined,
        );
      // Its resolver serves only to keep these files from being tree-shaken, which this does more cheaply.
      build.onResolve({ filter: /^freehold-entry:/ }, ({ path }) => ({
        path: path.slice('freehold-entry:'.length),
        sideEffects: true,
      }));
      return compiler.setup({ ...build, onLoad, onResolve: () => undefined });
    },
  };
}

export function importsOf(files: string[]): string {
  return [...new Set(files)].map((file) => `import ${JSON.stringify(`freehold-entry:${file}`)};`).join('\n');
}
