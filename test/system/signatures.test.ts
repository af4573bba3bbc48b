// Approvals and data subjects where there is no witness to order or to hold anything.
import { expect, test } from 'vitest';
import { fixtureBundle } from '../support/bundles.ts';
import { hostApp, hostProject } from '../support/host-app.ts';
import { approvalOf, Respondent } from '../support/respondent.ts';
import { serve } from '../support/served.ts';
import { terminal } from '../support/terminal.ts';

test('a lone executor keeps a first signature and a deadline through a kill', async () => {
  const shell = terminal();
  let node = await serve(shell);
  const { warnings } = await node.call('/v1/deployments', await fixtureBundle('circle'));
  expect(warnings).toEqual([expect.stringContaining('process.env')]);
  const [ann, bob] = [new Respondent(), new Respondent()];
  const runId = await node.start('signed', { grantedTo: [ann.key, bob.key], quorum: 2 });
  const asked = await approvalOf(runId, node);
  expect(await ann.approve(asked, node)).toBeUndefined();
  const lapsing = await node.start('signed', { grantedTo: [ann.key], deadline: '2s' });
  await node.process.kill();

  node = await serve(shell);
  expect(await ann.approve(asked, node)).toBe('ALREADY_RESPONDED');
  expect(await bob.approve(asked, node)).toBeUndefined();
  expect((await node.result(runId)).result).toMatchObject({ granted: true });
  expect((await node.result(lapsing)).result).toEqual({ granted: false, outcome: 'expired', responses: [] });
  expect(
    (await node.result(await node.start('signed', { grantedTo: [ann.key], quorum: 2 }))).error,
  ).toMatchObject({
    message: expect.stringContaining('quorum must be'),
  });
});

test('an app that hosts its own workflows has approvals and personal values too', async () => {
  const shell = await hostProject(terminal(), 'circle');
  const node = await serve(shell);
  const app = await hostApp(shell);
  const ann = new Respondent();
  const signed = await app.ask('start', 'signed', { grantedTo: [ann.key] });
  expect(await ann.approve(await approvalOf(signed, node), node)).toBeUndefined();
  expect(await app.ask('result', signed)).toMatchObject({ granted: true });

  const { reference } = await node.call('/v1/subjects/seal', { subject: 'ada', value: 'Ada' });
  const runId = await app.ask('start', 'handle', reference, 'token');
  await app.ask('resume', await node.hookOf(runId), 'open');
  expect((await node.result(runId)).result).toBe('ADA');
  expect((await shell.run(['erase', 'shouts', '--json'])).json).toMatchObject({
    erased: true,
    complete: true,
  });
  expect((await node.result(runId)).result).toBe('[redacted]');
});

test('an executor takes no bundle from a publisher that its config leaves out', async () => {
  const node = await serve(terminal(), ['executor'], {
    env: { FREEHOLD_EXECUTOR_PUBLISHERS: 'release-bot' },
  });
  const refused = await node.fetch('/v1/deployments', await fixtureBundle('circle'));
  expect(await refused.json()).toMatchObject({ code: 'PUBLISHER_UNTRUSTED' });
});
