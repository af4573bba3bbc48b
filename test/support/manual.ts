// The pages of the manual, as tests read them.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from './scratch.ts';

export const read = (page: string) => readFileSync(join(ROOT, page), 'utf8');

/** The cells of each row in the tables whose first column has this title. */
export function rowsUnder(title: string, page: string) {
  const tables = read(page).match(/(^\|.*\n)+/gm) ?? [];
  const cellsOf = (line: string) =>
    line
      .split('|')
      .slice(1, -1)
      .map((cell) => cell.trim());
  return tables
    .map((table) => table.trim().split('\n').map(cellsOf))
    .flatMap(([head, , ...rows]) => (head![0] === title ? rows : []));
}

export const codeIn = (cell = '') => [...cell.matchAll(/`([^`]+)`/g)].map(([, code]) => code!);
export const namesUnder = (title: string, page: string) =>
  rowsUnder(title, page)
    .flatMap(([first]) => codeIn(first))
    .sort();

export const PAGES = [
  'README.md',
  'CONTRIBUTING.md',
  'examples/starter/README.md',
  ...readdirSync(join(ROOT, 'docs')).flatMap((name) => (name.endsWith('.md') ? [`docs/${name}`] : [])),
];

export const blocksOf = (page: string, language: string) =>
  [...read(page).matchAll(new RegExp(`^\`\`\`${language}\\n([^]*?)^\`\`\``, 'gm'))].map(([, text]) => text!);
