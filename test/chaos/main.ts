// npm run chaos -- [--faults N] [--seed S] [--only KIND,…]
import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { buildApp } from '../../core/engine/build/build-app.ts';
import { wage } from './campaign.ts';
import { check } from './check.ts';
import { FAULTS, type Kind } from './faults.ts';
import type { History, Round } from './history.ts';

/** A circle can remove only so many members in its life. Each further hundred gets a new one, and the next seed. */
const FAULTS_PER_CIRCLE = 100;

const { values } = parseArgs({
  options: {
    faults: { type: 'string', default: '20' },
    seed: { type: 'string', default: '0' },
    only: { type: 'string', default: Object.keys(FAULTS).join() },
    inside: { type: 'boolean' },
  },
});
const [faults, firstSeed, kinds] = [
  Number(values.faults),
  Number(values.seed),
  values.only.split(',') as Kind[],
];
const isCount = (count: number) => Number.isSafeInteger(count) && count >= 0;
if (!isCount(faults - 1) || !isCount(firstSeed) || !kinds.every((kind) => Object.hasOwn(FAULTS, kind))) {
  console.error(`Usage: npm run chaos -- [--faults N] [--seed S] [--only ${Object.keys(FAULTS).join()}]`);
  process.exit(2);
}
if (process.getuid?.() !== 0) {
  console.error('This needs root on Linux, for network namespaces and loop devices.');
  process.exit(2);
}

if (!values.inside) {
  // With mounts and processes of its own, it leaves none behind however it ends.
  const apart = ['--mount', '--pid', '--fork', '--kill-child', '--mount-proc'];
  const prepare = 'mount --make-rshared / && mkdir -p /run/netns && mount -t tmpfs netns /run/netns && "$@"';
  const again = [process.execPath, ...process.argv.slice(1), '--inside'];
  process.exit(
    spawnSync('unshare', [...apart, 'sh', '-c', prepare, 'sh', ...again], { stdio: 'inherit' }).status ?? 1,
  );
}

function summary({ payments, effects, knocks, rounds }: History) {
  const recoveries = rounds.map(({ recoveryMs }) => recoveryMs ?? Infinity).sort((a, b) => a - b);
  return [
    `${rounds.flatMap((round) => round.faults).length} faults`,
    `${payments.filter(({ isAcknowledged }) => isAcknowledged).length} of ${payments.length} starts acknowledged`,
    `${effects.length} effects`,
    `${knocks.filter(({ isLate }) => isLate).length} of ${knocks.length} requests from closed epochs`,
    `recovery in ${recoveries[recoveries.length >> 1]} ms at the median and ${recoveries.at(-1)} ms at worst`,
  ].join(', ');
}

const onRound = ({ faults: struck, recoveryMs }: Round) =>
  console.log(
    `${new Date().toISOString()}  ${struck.join(', ')}: ${recoveryMs === undefined ? 'no recovery' : `${recoveryMs} ms`}`,
  );
// Most of a restart would be spent compiling the same modules again.
const compiled = mkdtempSync(join(tmpdir(), 'freehold-compiled-'));
process.env.NODE_COMPILE_CACHE ??= compiled;
process.on('exit', () => rmSync(compiled, { recursive: true, force: true }));
const bundle = (await buildApp(join(import.meta.dirname, '../fixtures/payments'))).packed;
for (let [seed, left] = [firstSeed, faults]; left > 0; seed++, left -= FAULTS_PER_CIRCLE) {
  const logs = mkdtempSync(join(tmpdir(), 'freehold-chaos-'));
  const history = await wage({
    seed,
    faults: Math.min(left, FAULTS_PER_CIRCLE),
    kinds,
    bundle,
    logs,
    onRound,
  });
  const breaches = check(history);
  console.log(`Seed ${seed}: ${summary(history)}.`);
  if (breaches.length > 0) {
    writeFileSync(join(logs, 'history.json'), JSON.stringify(history));
    console.error(
      [...breaches, `Seed ${seed} failed. Its history, logs and disks are in ${logs}.`].join('\n'),
    );
    process.exit(1);
  }
  rmSync(logs, { recursive: true });
}
console.log(`${faults} faults passed.`);
process.exit();
