const MAX_SHOWN_VALUE = 200;

export type CommonOptions = {
  data?: string;
  json?: boolean;
};

/** Escapes what a terminal would obey instead of showing. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** Prints `value` as JSON for `--json`, and otherwise the lines that describe it. */
export function print(options: CommonOptions, value: unknown, lines: () => string[]): void {
  const shown = options.json ? [JSON.stringify(value)] : lines();
  if (shown.length > 0) console.log(shown.map(printable).join('\n'));
}

/** Pads each column to its widest cell. */
export function table(rows: string[][]): string[] {
  const cells = rows.map((row) => row.map(printable));
  const width = (column: number): number =>
    cells.reduce((widest, row) => Math.max(widest, row[column]?.length ?? 0), 0);
  const widths = (cells[0] ?? []).map((_, column) => width(column));
  return cells.map((row) =>
    row
      .map((cell, column) => (column < row.length - 1 ? cell.padEnd(widths[column] ?? 0) : cell))
      .join('  ')
      .trimEnd(),
  );
}

export function jsonLines(value: unknown): string[] {
  return JSON.stringify(value ?? null, null, 2).split('\n');
}

/** A paragraph that names whatever has a problem, or nothing. */
export function problemsOf(named: [string, string | null][]): string[] {
  const lines = named.flatMap(([name, problem]) => (problem ? [`${name}: ${problem}`] : []));
  return lines.length > 0 ? ['', ...lines] : [];
}

/** As JSON on one line, cut short if it is long. */
export function brief(value: unknown): string {
  const text = JSON.stringify(value);
  return text.length > MAX_SHOWN_VALUE ? `${text.slice(0, MAX_SHOWN_VALUE)}…` : text;
}
