import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { WakesReport } from '../../roles/executor/api/wake-routes.ts';
import type { Statement } from '../../roles/wake/statement.ts';
import type { Narrator, Stage } from './stage.ts';

/** The order waits twice: for the retry of its charge, and for a second after its approval. */
const TIMERS = 2;

/** Call once the order has slept, and while the executor that countersigned its wakes is alive. */
export async function judgeTheRace(
  stage: Stage,

  { say, check }: Narrator,
): Promise<void> {
  say("The executors' own timers are off, so two wake services raced to end the order's waits.");
  const haveAllRung = ({ services }: WakesReport): boolean =>
    services.every(({ delivered }) => delivered > 0);
  const { services } = await stage.until(haveAllRung, 'wakes');
  for (const { name, delivered, firsts, latenessMs } of services)
    say(`  ${name}: ${delivered} delivered, ${firsts} first, at worst ${latenessMs.max} ms late`);
  const sum = (of: 'firsts' | 'woke'): number => services.reduce((total, each) => total + each[of], 0);
  check(
    'Both were countersigned, and each wait had one winner',
    services.length === 2 && sum('woke') > 0 && sum('firsts') <= TIMERS,
  );

  const { name, data } = stage.process('wake-1');
  const statement = await stage.run<Statement>('wake', 'statement', '--from', '2000-01-01', '--data', data);
  await writeFile(join(stage.directory, 'statement.json'), JSON.stringify(statement));
  const { customers } = await stage.run<Pick<Statement, 'customers'>>('wake', 'verify', 'statement.json');
  check(
    `The statement of ${name} verifies offline, and bills what the customer counted`,
    customers[0]?.delivered === services.find((each) => each.name === name)?.delivered,
  );
}
