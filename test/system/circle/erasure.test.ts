import { cpSync } from 'node:fs';
import Corestore from 'corestore';
import { expect, it } from 'vitest';
import { filesHolding } from '../../core/journal/disk.ts';
import { sharedCircle } from '../../support/circle.ts';
import { scratch } from '../../support/scratch.ts';
import { serve, type Served } from '../../support/served.ts';
import { until } from '../../support/terminal.ts';

const circle = sharedCircle();
const { shell } = circle;

/** A subject's key as it lies on a holder's disk, in one sealed row. The ends of that may be compressed. */
async function rowAt({ process, data }: Served, reference: string) {
  const copy = scratch();
  void process.kill('SIGSTOP');
  cpSync(`${data}/store`, copy, { recursive: true });
  void process.kill('SIGCONT');
  const store = new Corestore(copy, { allowBackup: true });
  await store.ready();
  const name = `subjects/keys/${reference.split(':')[3]}`;
  const rows = [];
  for await (const { key, value } of store.storage.rocks.iterator({}))
    if (Buffer.from(key).includes(name)) rows.push(value);
  await store.close();
  return rows[0]?.subarray(8, -8);
}

it("destroys one subject's key at every holder, the absent on their return, and nothing else", async () => {
  const [[leader, standby], vault] = await Promise.all([
    circle.executors({}, {}),
    serve(shell, ['blindpeer', '--data', 'vault']),
  ]);
  expect((await circle.ask(leader, 'custody', 'hire', 'vault', vault.url)).json.name).toBe('vault');
  const seal = async (subject: string): Promise<string> =>
    (await circle.ask(leader, 'seal', subject, `"${subject}"`)).json.reference;
  const [ada, bea] = await Promise.all([seal('ada'), seal('bea')]);
  const runs = {
    passes: await leader.start('handle', ada, 'passes'),
    opens: await leader.start('handle', ada, 'opens'),
    other: await leader.start('handle', bea, 'other'),
  };
  await Promise.all(Object.values(runs).map((runId) => leader.hookOf(runId)));
  expect((await standby.inspect(runs.passes)).input).toEqual(['ada', 'passes']);

  const absent = circle.at(circle.witnesses[0]!);
  const holders = [vault, leader, standby, ...circle.witnesses.map((witness) => circle.at(witness))];
  async function watch(reference: string) {
    const rows: Uint8Array[] = [];
    for (const holder of holders) rows.push(await until(() => rowAt(holder, reference), 500));
    return () => holders.flatMap(({ data }, at) => (filesHolding(data, rows[at]!).length > 0 ? [data] : []));
  }
  const [holdingAda, holdingBea, all] = [await watch(ada), await watch(bea), holders.map(({ data }) => data)];
  await circle.kill(absent, 'SIGTERM');
  expect(holdingAda()).toEqual(all);

  const warned = await circle.ask(standby, 'erase', 'ada');
  expect(warned.json.error).toMatchObject({
    code: 'SUBJECT_IN_USE',
    details: { runs: expect.toSatisfy((ids) => ids.length === 2) },
  });
  expect((await circle.ask(standby, 'erase', 'ada', '--yes', '--wait', '0')).json).toMatchObject({
    erased: true,
    complete: false,
  });
  const unsigned = async () => {
    const report = await leader.call('/v1/subjects/status', { subject: 'ada' });
    return report.holders.flatMap(({ name, signatures }: any) => (signatures ? [] : [name]));
  };
  await expect.poll(unsigned, { interval: 250 }).toEqual([absent.name]);
  expect(holdingAda()).toEqual([absent.data]);
  await circle.launch(absent);
  await expect.poll(unsigned, { interval: 250 }).toEqual([]);
  expect([holdingAda(), holdingBea()]).toEqual([[], all]);

  // The standby replays all three from their first entry.
  await circle.destroy(leader);
  for (const [token, payload] of Object.entries({ passes: 'pass', opens: 'open', other: 'open' }))
    await until(async () => (await standby.fetch('/v1/hooks', { token, payload })).ok, 250);
  expect(await standby.result(runs.passes)).toMatchObject({ status: 'completed', result: '[redacted]' });
  expect(await standby.result(runs.opens)).toMatchObject({
    status: 'failed',
    error: { message: expect.stringContaining('SUBJECT_ERASED') },
  });
  expect((await standby.result(runs.other)).result).toBe('BEA');
  await circle.verified(runs.passes, standby);
});
