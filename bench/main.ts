// npm run bench [-- SUITE…] [--json] [--only CONTENDER,…] [--size RUNS_OR_SECONDS]
import { availableParallelism, cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { blobs } from './blobs.ts';
import { crossover } from './crossover.ts';
import { custody } from './custody/custody.ts';
import { failover } from './failover.ts';
import { gateway } from './gateway.ts';
import { fission } from './history/fission.ts';
import { resume } from './history/resume.ts';
import { retention } from './history/retention.ts';
import { indexer } from './indexer/indexer.ts';
import { limits } from './limits/limits.ts';
import { inNamespace } from './network/link.ts';
import { approval } from './parties/approval.ts';
import { replacement } from './parties/replacement.ts';
import { dormant } from './scale/dormant.ts';
import { growth } from './scale/growth.ts';
import { soak } from './scale/soak.ts';
import { wake } from './wake/wake.ts';
import { worlds } from './worlds/worlds.ts';

const { values, positionals } = parseArgs({
  options: { json: { type: 'boolean' }, only: { type: 'string' }, size: { type: 'string' } },
  allowPositionals: true,
});
const size = values.size === undefined ? undefined : Number(values.size);
const SUITES = new Map(
  Object.entries({
    worlds: () => worlds(values.only?.split(',')),
    latency: () => inNamespace('latency'),
    evictions: () => inNamespace('evictions'),
    growth,
    dormant: () => dormant(size),
    soak: () => soak(size),
    limits,
    failover,
    gateway,
    blobs,
    crossover,
    wake,
    custody,
    indexer,
    approval,
    replacement,
    resume,
    fission,
    retention,
  }),
);
const figures = {};
if (!values.json)
  console.log(`Node ${process.versions.node} on ${availableParallelism()} cores of ${cpus()[0]?.model}`);
for (const name of positionals.length > 0 ? positionals : SUITES.keys()) {
  const suite = SUITES.get(name);
  if (!suite)
    throw new Error(`There is no benchmark "${name}". Choose from: ${[...SUITES.keys()].join(', ')}.`);
  const report = await suite();
  Object.assign(figures, report.figures);
  if (!values.json) console.log(['', ...report.lines].join('\n'));
}
if (values.json) console.log(JSON.stringify(figures));
