import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { toHex, toUtf8 } from '../../core/protocol/bytes.ts';
import { testBootstrap } from '../core/node/swarm/members.ts';
import { type Plan, planFor } from '../roles/witness/ledgers.ts';
import { ROOT, scratch } from '../support/scratch.ts';

const KILLS = 6;

interface State {
  isIndexer: boolean;
  blocks: string[];
  problem?: string;
}

/** Checks at every answer that the witness has kept all that it ever reported, and agrees with `log`. */
function witness(plan: Plan, index: number, log: string[]) {
  const settings = JSON.stringify({ path: scratch(), plan, index });
  let child: ReturnType<typeof fork>;
  let reported = 0;
  return {
    async start() {
      const started = (child = fork(join(ROOT, 'test/roles/witness/ledger-process.ts'), [settings], {
        execArgv: [],
      }));
      onTestFinished(() => void started.kill('SIGKILL'));
      await once(started, 'message');
    },
    async kill() {
      child.kill('SIGKILL');
      await once(child, 'exit');
    },
    async ask(text: string | null = null) {
      child.send({ text });
      const [state] = (await once(child, 'message')) as [State];
      log.push(...state.blocks.slice(log.length));
      expect(state.problem).toBeUndefined();
      expect(state.blocks).toEqual(log.slice(0, Math.max(reported, state.blocks.length)));
      reported = state.blocks.length;
      return state;
    },
  };
}

async function until(each: ReturnType<typeof witness>, isDone: (state: State) => boolean) {
  // `expect.poll` would swallow a failed check and try again.
  while (!isDone(await each.ask())) await new Promise((resolve) => setTimeout(resolve, 20));
}

it(
  'never takes back or changes a final block, whichever witness is killed',
  { timeout: 300_000 },
  async () => {
    const plan = planFor((await testBootstrap()).address);
    const log: string[] = [];
    const witnesses = [1, 2, 3].map((index) => witness(plan, index, log));
    for (const each of witnesses) {
      await each.start();
      // The first witness dies while the set of indexers is changing.
      await witnesses[0]!.ask('while growing');
      await witnesses[0]!.kill();
      await witnesses[0]!.start();
      await until(each, ({ isIndexer }) => isIndexer);
    }

    const written: string[] = [];
    const write = (each: (typeof witnesses)[number], text: string) => {
      written.push(toHex(toUtf8(text)));
      return each.ask(text);
    };
    const hasAll = ({ blocks }: State) => written.every((block) => blocks.includes(block));
    for (let round = 0; round < KILLS; round++) {
      const victim = witnesses[round % 3]!;
      const survivor = witnesses[(round + 1) % 3]!;
      await Promise.all(witnesses.map((each, index) => write(each, `round ${round} from ${index}`)));
      await victim.kill();
      await write(survivor, `round ${round} with two`);
      await until(survivor, ({ blocks }) => blocks.includes(written.at(-1)!));
      await victim.start();
    }
    for (const each of witnesses) await until(each, hasAll);
    expect(log.filter((block) => written.includes(block))).toHaveLength(written.length);
  },
);
