type Value = string | number | null;

/** Other parties choose the text, so a cell never begins as a formula does, and holds nothing that a terminal obeys. */
function cell(value: Value): string {
  if (typeof value !== 'string') return String(value ?? '');
  const text = value.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, ' ').replace(/^\s*[=+\-@]/, "'$&");
  return /[",;]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

/** RFC 4180, with a row of headings. */
export function csvOf(rows: Record<string, Value>[], columns = Object.keys(rows[0] ?? {})): string {
  const lines = [columns, ...rows.map((row) => columns.map((column) => row[column] ?? null))];
  return lines.map((line) => `${line.map(cell).join()}\r\n`).join('');
}
