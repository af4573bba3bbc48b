// npm run sim -- --seeds N [--from S] [--trace]
import { parseArgs } from 'node:util';
import { simulate } from './simulate.ts';

const MAX_FAILURES = 5;

const { values } = parseArgs({
  options: {
    seeds: { type: 'string', default: '1000' },
    from: { type: 'string', default: '0' },
    trace: { type: 'boolean', default: false },
  },
});
const [from, seeds] = [Number(values.from), Number(values.seeds)];
if (!Number.isSafeInteger(from) || !Number.isSafeInteger(seeds) || from < 0 || seeds < 1) {
  console.error('Usage: npm run sim -- --seeds N [--from S] [--trace], with whole numbers for N and S.');
  process.exit(2);
}

const seen = new Map<string, number>();
let [played, failures] = [0, 0];
for (; played < seeds && failures < MAX_FAILURES; played++) {
  const outcome = await simulate(from + played, values.trace ? { print: console.log } : {});
  for (const kind of outcome.seen) seen.set(kind, (seen.get(kind) ?? 0) + 1);
  if (outcome.failure) console.error(outcome.failure);
  failures += Number(outcome.failure !== undefined);
}
for (const kind of [...seen.keys()].sort()) console.log(`${String(seen.get(kind)).padStart(7)}  ${kind}`);
console.log(`${played - failures} of ${played} seeds passed.`);
process.exitCode = failures > 0 ? 1 : 0;
