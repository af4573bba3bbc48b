// npm run charts: draws each table of docs/performance.md that an image follows, so that a figure is written only once.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

const DOCS = join(import.meta.dirname, '../docs');
const CHARTED_TABLE = /((?:^\|.*\n)+)\n!\[.*\]\((charts\/[\w-]+\.svg)\)/gm;
/** A column is drawn if each of its cells begins with a quantity. Ratios and counts of rounds are left to the table. */
const QUANTITY = /^([\d,]+(?:\.\d+)?)( ms| s\b| MB\/s| MB| KB|%)?/;
const UNDRAWN = /ratio|of postgres|rounds|witnesses|jitter|first to last/i;
const SCALES: Record<string, number> = { ' s': 1000, ' MB': 1000 };
const [ROW, LETTER, BAR, PANEL] = [22, 6.8, 170, 260];

const escaped = (text: string): string =>
  text.replace(/`/g, '').replace(/[<&]/g, (char) => `&#${char.charCodeAt(0)};`);
const label = (x: number, row: number, text: string, style = ''): string =>
  `<text x="${Math.round(x)}" y="${ROW * row + 19}"${style}>${escaped(text)}</text>`;

function quantityIn(cell: string): { shown: string; value: number } | undefined {
  const [shown, digits = '', unit = ''] = QUANTITY.exec(cell) ?? [];
  return shown ? { shown, value: Number(digits.replaceAll(',', '')) * (SCALES[unit] ?? 1) } : undefined;
}

function draw(table: string): string {
  const [head = [], , ...rows] = table
    .trim()
    .split('\n')
    .map((line) =>
      line
        .split('|')
        .slice(1, -1)
        .map((cell) => cell.trim()),
    );
  const panels = head.flatMap((title, column) => {
    const bars = rows.flatMap((cells) => quantityIn(cells[column] ?? '') ?? []);
    return column > 0 && !UNDRAWN.test(title) && bars.length === rows.length ? [{ title, bars }] : [];
  });
  const left = 24 + LETTER * Math.max(...rows.map(([name = '']) => name.length));
  const parts = rows.map(([name = ''], row) => label(8, row + 1, name));
  for (const [index, { title, bars }] of panels.entries()) {
    const [x, largest] = [Math.round(left + PANEL * index), Math.max(...bars.map(({ value }) => value))];
    parts.push(label(x, 0, title, ' font-weight="bold"'));
    for (const [row, { shown, value }] of bars.entries()) {
      const width = Math.round((BAR * value) / (largest || 1));
      parts.push(`<rect x="${x}" y="${ROW * row + 29}" width="${width}" height="15" fill="#3b76af"/>`);
      parts.push(label(x + width + 6, row + 1, shown));
    }
  }
  const size = `width="${Math.round(left + PANEL * panels.length)}" height="${ROW * (rows.length + 1) + 10}"`;
  const frame = `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="12">`;
  return [frame, `<rect ${size} fill="white"/>`, ...parts, '</svg>\n'].join('\n');
}

/** By path from docs/. */
export const charts = (): [string, string][] =>
  [...readFileSync(join(DOCS, 'performance.md'), 'utf8').matchAll(CHARTED_TABLE)].map(
    ([, table = '', path = '']) => [path, draw(table)],
  );

if (process.argv[1] === import.meta.filename) {
  for (const [path, svg] of charts()) {
    mkdirSync(dirname(join(DOCS, path)), { recursive: true });
    writeFileSync(join(DOCS, path), svg);
  }
}
