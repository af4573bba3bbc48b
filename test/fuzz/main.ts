// npm run fuzz -- [--inputs N] [--seed S] [NAME…]
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { table } from '../../cli/output.ts';
import { codecTargets } from './codecs.ts';
import { conversationTargets } from './conversations.ts';
import { fuzz } from './fuzz.ts';
import { parserTargets } from './parsers.ts';

const { values, positionals } = parseArgs({
  options: { inputs: { type: 'string', default: '2000' }, seed: { type: 'string', default: '0' } },
  allowPositionals: true,
});
const [inputs, seed] = [Number(values.inputs), Number(values.seed)];
if (!Number.isSafeInteger(inputs) || !Number.isSafeInteger(seed) || inputs < 1) {
  console.error('Usage: npm run fuzz -- [--inputs N] [--seed S] [NAME…], with whole numbers for N and S.');
  process.exit(2);
}

const folder = mkdtempSync(join(tmpdir(), 'freehold-fuzz-'));
process.on('exit', () => rmSync(folder, { recursive: true }));
const targets = [
  ...(await parserTargets(folder)),
  ...(await conversationTargets(folder)),
  ...(await codecTargets()),
].filter(({ name }) => positionals.length === 0 || positionals.some((wanted) => name.includes(wanted)));
const rows: string[][] = [];
for (const target of targets) {
  await fuzz(target, inputs, seed).then(
    ({ accepted, refused, slowestMs }) =>
      rows.push([target.name, `${accepted}`, `${refused}`, slowestMs.toFixed(0)]),
    (error) => console.error(error),
  );
}
console.log(table([['Parser', 'Accepted', 'Refused', 'Slowest, ms'], ...rows]).join('\n'));
const peak = Math.round(process.resourceUsage().maxRSS / 1000);
console.log(
  `${rows.length} of ${targets.length} parsers passed ${inputs} inputs each, in at most ${peak} MB.`,
);
process.exitCode = rows.length > 0 && rows.length === targets.length ? 0 : 1;
