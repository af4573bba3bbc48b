import { mkdtemp, rm } from 'node:fs/promises';
import { join } from 'node:path';

export interface Place {
  cwd: string;
  env: NodeJS.ProcessEnv;
}

/** A directory and an environment for a benchmark's processes, untouched by the settings of whoever runs it. */
export async function withScratch<T>(
  settings: NodeJS.ProcessEnv,
  use: (place: Place) => Promise<T>,
): Promise<T> {
  // Beside the checkout's files, because a temporary directory may be in memory, where fsync is free.
  const cwd = await mkdtemp(join(import.meta.dirname, '.scratch-'));
  const inherited = Object.entries(process.env).filter(([name]) => !/^(FREEHOLD|WORKFLOW)_/.test(name));
  try {
    return await use({
      cwd,
      env: { ...Object.fromEntries(inherited), FREEHOLD_LOG_LEVEL: 'error', ...settings },
    });
  } finally {
    await rm(cwd, { recursive: true, force: true });
  }
}
