// What earlier releases left on disk. A failure here is mended in the code or by a migration, and never in the fixture.
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { stage } from '../../compatibility/stage.ts';
import { ROOT } from '../../support/scratch.ts';
import { serve } from '../../support/served.ts';

const FOLDER = join(ROOT, 'test/compatibility');

test.each(readdirSync(FOLDER).filter((name) => name.endsWith('.tar.gz')))(
  '%s opens whole, and its runs finish',
  async (archive) => {
    const { shell, api, ask, startAll } = await stage();
    execFileSync('tar', ['-xzf', join(FOLDER, archive), '--no-same-owner'], { cwd: shell.directory });
    const { long, ...runs } = JSON.parse(readFileSync(shell.path('runs.json'), 'utf8'));
    expect(await ask('.', 'verify', 'run.freehold')).toMatchObject({
      valid: true,
      runId: runs.ended,
      result: ['first', 'second'],
    });
    expect(await ask('.', 'verify', 'run.receipt.json')).toMatchObject({ valid: true, status: 'completed' });
    expect(await ask('gateway', 'gateway', 'log')).toMatchObject({
      records: [{ runId: runs.halfFired, reason: 'GRANTED' }],
    });

    const nodes = await startAll();
    const { executor, indexer, wake } = nodes;
    for (const token of ['waiting', 'pruned']) await executor.call('/v1/hooks', { token, payload: 'later' });
    const results = await Promise.all(
      Object.entries<string>(runs).map(async ([name, runId]) => [
        name,
        (await executor.result(runId)).result,
      ]),
    );
    expect(Object.fromEntries(results)).toEqual({
      ended: ['first', 'second'],
      waiting: ['first', 'later'],
      pruned: [long, 'later'],
      halfFired: 'answer 1',
      asleep: 'awake',
    });
    // The gateway still had its answer.
    expect(api.seen).toEqual([]);
    expect((await executor.call(`/v1/runs/${runs.waiting}/stream`)).data).toEqual(['first', 'later']);

    await expect.poll(async () => (await indexer.call('/api/runs?status=completed')).data.length).toBe(6);
    await expect
      .poll(async () => (await ask('executor', 'custody', 'audit')).contracts[0].verdict)
      .toBe('pass');
    const day = (await executor.inspect(runs.ended)).createdAt.slice(0, 10);
    const { customers } = await wake.call(`/v1/statement?from=${day}&to=${day}`);
    expect(customers[0].delivered).toBeGreaterThan(0);
    await ask('executor', 'export', runs.pruned, 'pruned.freehold');
    expect(await ask('.', 'verify', 'pruned.freehold')).toMatchObject({ valid: true, status: 'completed' });
    expect(
      Object.values(nodes).flatMap(({ process }) => process.stderr.match(/^.*"level":"error".*$/gm) ?? []),
    ).toEqual([]);

    await executor.process.kill();
    expect((await ask('restored', 'restore', 'executor.backup')).error).toBeUndefined();
    expect(await (await serve(shell, ['executor', '--data', 'restored'])).result(runs.waiting)).toMatchObject(
      { result: ['first', 'later'] },
    );
  },
);
