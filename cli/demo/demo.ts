import { type CommonOptions, print } from '../output.ts';
import { tellOfAnOrder } from './order.ts';
import { tellOfProcurement } from './procurement.ts';
import { Stage } from './stage.ts';

const STORIES = { order: tellOfAnOrder, procurement: tellOfProcurement };

export async function demo(story: keyof typeof STORIES, options: CommonOptions): Promise<void> {
  const checks: { claim: string; holds: boolean }[] = [];
  const say = (line: string): void => (options.json ? console.error(line) : console.log(line));
  const check = (claim: string, holds: boolean): void => {
    checks.push({ claim, holds });
    say(`  ${holds ? '✓' : '✗'} ${claim}`);
  };

  const stage = await Stage.create();
  const interrupt = (): void => void stage.close().finally(() => process.exit(1));
  process.once('SIGINT', interrupt).once('SIGTERM', interrupt);
  try {
    await STORIES[story](stage, { say, check });
  } finally {
    await stage.close();
  }

  const failed = checks.filter(({ holds }) => !holds).length;
  print(options, { passed: failed === 0, checks }, () => [
    '',
    failed === 0 ? `All ${checks.length} checks held.` : `${failed} of ${checks.length} checks failed.`,
  ]);
  if (failed > 0) process.exitCode = 1;
}
