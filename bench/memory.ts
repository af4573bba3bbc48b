import { readFileSync } from 'node:fs';

/** The most that a process has had resident, on Linux. Zero once it has ended. */
export function peakMegabytes(pid: number | undefined): number {
  try {
    return (
      (Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1] ?? 0) * 1024) / 1e6
    );
  } catch {
    return 0;
  }
}
