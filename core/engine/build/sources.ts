// Which files of an app are searched for directives. The build, its stamp and the watcher all go by this.
import { readdir } from 'node:fs/promises';
import { basename, join, relative, sep } from 'node:path';

const CODE = /\.[cm]?[jt]sx?$/;
const PROJECT_FILES = new Set(['package.json', 'tsconfig.json', 'jsconfig.json']);

/** Code, and the files that say how its imports resolve. */
export const isSourceFile = (path: string): boolean => CODE.test(path) || PROJECT_FILES.has(basename(path));

/**
 * Packages, the folders of tools, and compiled copies, which would define every workflow a second time.
 * A file in one of these is still bundled if a source imports it.
 */
export function isSkipped(app: string, path: string): boolean {
  const names = relative(app, path).split(sep);
  const isHidden = (name: string, i: number): boolean =>
    name === '.well-known' ? names[i + 1] === 'workflow' : name.startsWith('.');
  return names[0] === 'dist' || names.includes('node_modules') || names.some(isHidden);
}

export async function sourcesIn(app: string, folder = app): Promise<string[]> {
  const entries = await readdir(folder, { withFileTypes: true }).catch(() => []);
  const found = entries.map(async (entry) => {
    const path = join(folder, entry.name);
    if (isSkipped(app, path)) return [];
    if (entry.isDirectory()) return sourcesIn(app, path);
    return isSourceFile(path) ? [path] : [];
  });
  return (await Promise.all(found)).flat().sort();
}
