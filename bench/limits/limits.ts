// What it costs to refuse far too much: how soon, and in how much memory. Linux only, for /proc.
import { table } from '../../cli/output.ts';
import type { Report } from '../report.ts';
import { refusalsAtDoors } from './doors.ts';
import { refusalsOfFiles } from './files.ts';

export interface Refusal {
  what: string;
  /** The error's code, the status, or how else it was refused. */
  answer: string;
  ms: number;
  addedMegabytes: number;
}

export async function limits(): Promise<Report> {
  const figures = [...(await refusalsAtDoors()), ...(await refusalsOfFiles())];
  const lines = table([
    ['Far past its limit', 'Refused with', 'After', 'Peak memory added'],
    ...figures.map(({ what, answer, ms, addedMegabytes }) => [
      what,
      answer,
      `${Math.round(ms)} ms`,
      `${Math.max(0, Math.round(addedMegabytes))} MB`,
    ]),
  ]);
  return { figures: { limits: figures }, lines };
}
