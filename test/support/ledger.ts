import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { until } from './terminal.ts';

/** The folder in which the tour's `note` step writes a line each time that its body starts. */
export class Ledger {
  readonly folder: string;

  constructor(folder: string) {
    this.folder = folder;
    mkdirSync(folder, { recursive: true });
  }

  get entries(): { name: string; stepId: string; pid: number }[] {
    const file = join(this.folder, 'ledger');
    const lines = existsSync(file) ? readFileSync(file, 'utf8').split('\n').slice(0, -1) : [];
    return lines.map((line) => JSON.parse(line));
  }

  count(name: string) {
    return this.entries.filter((entry) => entry.name === name).length;
  }

  reaches(name: string, times = 1) {
    return until(() => this.count(name) >= times);
  }

  /** Keeps the step of this name from ending. */
  hold(name: string) {
    writeFileSync(join(this.folder, `hold-${name}`), '');
  }

  release(name: string) {
    rmSync(join(this.folder, `hold-${name}`));
  }
}
