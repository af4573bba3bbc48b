// A file of 100 GB, nearly all of it a hole, for each command that reads one.
import { spawnSync } from 'node:child_process';
import { truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { MAIN } from '../../cli/cluster/child.ts';
import { BACKUP_MAGIC } from '../../core/journal/backup/format.ts';
import { EXPORT_FORMAT, EXPORT_MAGIC } from '../../core/protocol/export-file.ts';
import { type Place, withScratch } from '../place.ts';
import type { Refusal } from './limits.ts';

const FILE = 'huge';
const HUGE_BYTES = 100e9;
const LONGEST = [0xff, 0xff, 0xff, 0xff];
const TELLS_PEAK =
  "data:text/javascript,process.on('exit',()=>console.error(process.getBuiltinModule('fs').readFileSync('/proc/self/status','utf8')))";

const READERS: [what: string, command: string[], head: string | Uint8Array][] = [
  ['A configuration', ['witness', '--config', FILE], '# '],
  ['An invite', ['join', `@${FILE}`], 'fh'],
  ["A run's argument", ['start', 'chain', `@${FILE}`], '[ '],
  ['A signing key', ['key', FILE], '{ '],
  ["An export's record", ['verify', FILE], Uint8Array.of(...EXPORT_MAGIC, EXPORT_FORMAT, ...LONGEST)],
  ['A receipt', ['verify', FILE], '{ '],
  ["A backup's record", ['restore', FILE], Uint8Array.of(...BACKUP_MAGIC, ...LONGEST)],
  ["A wake service's statement", ['wake', 'verify', FILE], '{ '],
  ['An invoice', ['custody', 'verify', FILE], '{ '],
  ['A blob', ['blob', 'hash', FILE], ''],
];

function run(place: Place, command: string[]): Omit<Refusal, 'what'> {
  const beganMs = performance.now();
  const { stdout, stderr } = spawnSync(
    process.execPath,
    ['--import', TELLS_PEAK, MAIN, ...command, '--json'],
    {
      ...place,
      encoding: 'utf8',
      timeout: 60_000,
    },
  );
  const answer = /"code":"(\w+)"/.exec(stdout)?.[1];
  if (!answer && command[0] !== '--version') throw new Error(`${command.join(' ')} refused nothing.`);
  const peakKibibytes = Number(/VmHWM:\s*(\d+)/.exec(stderr)?.[1]);
  return {
    answer: answer ?? '',
    ms: performance.now() - beganMs,
    addedMegabytes: (peakKibibytes * 1024) / 1e6,
  };
}

/** The time is the whole command's. Its memory is counted from that of printing the version. */
export const refusalsOfFiles = (): Promise<Refusal[]> =>
  withScratch({}, (place) => {
    const bare = run(place, ['--version']).addedMegabytes;
    const refusals = READERS.map(([what, command, head]) => {
      writeFileSync(join(place.cwd, FILE), head);
      truncateSync(join(place.cwd, FILE), HUGE_BYTES);
      const refusal = run(place, command);
      return { ...refusal, what, addedMegabytes: refusal.addedMegabytes - bare };
    });
    return Promise.resolve(refusals);
  });
