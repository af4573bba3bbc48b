import { expect, test } from 'vitest';
import { inEpoch, sharedCircle } from '../../support/circle.ts';
import { hostApp, hostProject } from '../../support/host-app.ts';
import { until } from '../../support/terminal.ts';

const circle = sharedCircle('tour');

test('a copy outlives its executor, and so does the run that is adopted from it', async () => {
  const [first, second, third] = await circle.executors({}, {}, {});
  const urls = [first, second, third].map(({ url }) => url).join();
  const env = { WORKFLOW_TARGET_WORLD: 'freehold/mirror', FREEHOLD_URL: urls, FREEHOLD_TOKEN: second.token };
  const app = await hostApp(await hostProject(), env);
  const runId = await app.ask('start', 'journey', circle.shell.directory, 'go', 8000);
  await until(
    async () => (await third.fetch(`/v1/runs/${runId}`)).ok && (await third.inspect(runId)).stepCount >= 7,
  );
  await circle.destroy(first);

  await inEpoch(1, runId, third);
  await until(async () => (await third.inspect(runId)).steps[7]?.status === 'completed');
  expect((await circle.ask(third, 'mirror', 'adopt')).json.error.code).toBe('MIRROR_ATTACHED');
  await app.process.kill();
  expect((await circle.ask(third, 'mirror', 'adopt')).json).toMatchObject({
    adopted: [{ runId, wasReplayed: true }],
  });

  const { executor, epoch } = await third.inspect(runId);
  const [leader, survivor] = executor === second.name ? [second, third] : [third, second];
  await circle.destroy(leader);
  await inEpoch(epoch + 1, runId, survivor);
  await survivor.call('/v1/hooks', { token: 'go', payload: 'yes' });
  expect(await survivor.result(runId)).toMatchObject({ status: 'completed' });
  expect(await circle.verified(runId, survivor)).toMatchObject({ wasMirrored: true, epochs: epoch + 2 });
  expect(circle.errors()).toEqual([]);
});
