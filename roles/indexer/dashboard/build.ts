// Bundles the page into dist/dashboard. The verifier in it is core/protocol itself, with its native calls swapped.
import { readdir, readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { build } from 'esbuild';

const here = import.meta.dirname;
const root = join(here, '../../..');
const outdir = join(root, 'dist/dashboard');
const swap = (name: string): string => join(here, 'verify/swaps', name);

await rm(outdir, { recursive: true, force: true });
const { metafile } = await build({
  absWorkingDir: root,
  entryPoints: ['main.tsx', 'styles/all.css', 'index.html', 'icon.svg'].map((name) => join(here, name)),
  entryNames: '[name]',
  loader: { '.html': 'copy', '.svg': 'copy' },
  outdir,
  bundle: true,
  splitting: true,
  format: 'esm',
  target: 'es2023',
  minify: true,
  metafile: true,
  alias: {
    'sodium-native': swap('sodium.ts'),
    'sodium-universal': swap('sodium.ts'),
    'node:crypto': swap('sha256.ts'),
    hypercore: swap('hypercore.ts'),
    'hypercore-cipher': join(root, 'node_modules/hypercore/lib/default-encryption.js'),
  },
  inject: [swap('buffer.ts')],
});

const packages = Object.keys(metafile.inputs).flatMap(
  (path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? [],
);
const notices = [];
for (const folder of [...new Set(packages)].sort()) {
  const { name, license } = JSON.parse(await readFile(join(root, folder, 'package.json'), 'utf8')) as Record<
    string,
    string
  >;
  const file = (await readdir(join(root, folder))).find((each) => /^licen[cs]e/i.test(each));
  notices.push(`${name} (${license})\n\n${file ? await readFile(join(root, folder, file), 'utf8') : ''}`);
}
await writeFile(join(outdir, 'licenses.txt'), notices.join('\n\n'));
