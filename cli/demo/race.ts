import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { WakesReport } from '../../core/coordination/wake/comparison.ts';
import type { Statement } from '../../roles/wake/statement.ts';
import type { Narrator, Stage } from './stage.ts';

const totalOf = ({ services }: WakesReport, count: 'delivered' | 'firsts' | 'woke'): number =>
  services.reduce((total, each) => total + each[count], 0);

/** Call once the order has slept, and while the executor that countersigned its wakes is alive. */
export async function judgeTheRace(stage: Stage, { say, check }: Narrator): Promise<void> {
  say("The executors' own timers are off, so two wake services raced to end the order's waits.");
  const hasLoser = (report: WakesReport): boolean => totalOf(report, 'delivered') > totalOf(report, 'firsts');
  const before = await stage.until(hasLoser, 'wakes');
  for (const { name, delivered, firsts, latenessMs } of before.services)
    say(`  ${name}: ${delivered} delivered, ${firsts} first, at worst ${latenessMs.max} ms late`);
  check(
    'The winner woke the run, and the loser was countersigned too',
    totalOf(before, 'woke') > 0 && before.services.filter(({ delivered }) => delivered > 0).length === 2,
  );

  const { name, data } = stage.process('wake-1');
  const statement = await stage.run<Statement>('wake', 'statement', '--from', '2000-01-01', '--data', data);
  await writeFile(join(stage.directory, 'statement.json'), JSON.stringify(statement));
  const [{ customers }, after] = await Promise.all([
    stage.run<Pick<Statement, 'customers'>>('wake', 'verify', 'statement.json'),
    stage.run<WakesReport>('wakes'),
  ]);
  const counted = ({ services }: WakesReport): number =>
    services.find((each) => each.name === name)?.delivered ?? NaN;
  const billed = customers[0]?.delivered ?? NaN;
  check(
    `The statement of ${name} verifies offline, and bills what the customer counted`,
    counted(before) <= billed && billed <= counted(after),
  );
}
