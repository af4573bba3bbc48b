import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { CircleStatus } from '../../core/coordination/status.ts';
import type { RunReport, RunResult } from '../../roles/executor/api/reports.ts';
import type { AuditReport } from '../../roles/gateway/audit/reader.ts';
import type { PaymentApi } from './payment-api.ts';
import { SlowLink } from './slow-link.ts';
import { examplePath, type Narrator, type Stage, withinDeadline } from './stage.ts';

/** Starts the circle on examples/billing, with its gateway before the demo's API. */
export async function formCircle(stage: Stage, api: PaymentApi, { say }: Narrator): Promise<void> {
  const app = examplePath('billing');
  const config = (await readFile(join(app, 'freehold.toml'), 'utf8')).replace(
    /http:[^"]+/,
    await api.listen(),
  );
  await writeFile(join(stage.directory, 'freehold.toml'), config);
  say('Building examples/billing, and forming a circle.');
  const processes = await stage.cluster(app, { BILLING_TOKEN: api.secret, FREEHOLD_CONFIG: 'freehold.toml' });
  say(`Its processes are ${processes.map(({ name }) => name).join(', ')}.`);
}

export async function fenceTheDeposed(stage: Stage, api: PaymentApi, narrator: Narrator): Promise<void> {
  const link = new SlowLink(stage.process('gateway').url);
  try {
    const { did } = await stage.run<CircleStatus>('status');
    const rule = ['--allow', '* /v1/charges', '--gateway', await link.listen()];
    const { grant } = await stage.run<{ grant: string }>('grant', 'billing', '--to', did, ...rule);
    await stage.run('gateway', 'use', grant, '--replace');
    narrator.say(
      "\nThe owner of a payment API has granted the circle its charges. Only the gateway has the API's secret.",
    );
    await chargeAcrossEviction(stage, api, link, narrator);
  } finally {
    link.close();
  }
}

async function chargeAcrossEviction(
  stage: Stage,
  api: PaymentApi,
  link: SlowLink,
  { say, check }: Narrator,
): Promise<void> {
  const held = link.hold(/^POST \/v1\/upstreams/);
  const { runId } = await stage.run<{ runId: string }>('start', 'bill', '"A-1041"', '4200');
  const deliver = await withinDeadline(held, 'The run never called the gateway.');
  const leader = stage.process((await stage.run<RunReport>('inspect', runId)).executor);
  say(
    `The charge of ${runId} is held up in the network, and ${leader.name} freezes: kill -STOP ${leader.pid}.`,
  );
  const thaw = stage.freeze(leader);
  const { status } = await stage.run<RunResult>('result', runId);
  const { executor, epoch } = await stage.run<RunReport>('inspect', runId);
  check(
    `${executor} took the run over and made the charge`,
    status === 'completed' && executor !== leader.name && api.charges.length === 1,
  );

  say(`Now ${leader.name} wakes up, and its request arrives, signed and within the grant.`);
  thaw();
  const answer = await withinDeadline(deliver(), 'The gateway never answered.');
  const { records } = await stage.run<AuditReport>('gateway', 'log', '--run', runId, '--decision', 'refused');
  check(
    `The gateway asked the witnesses and refused it as fenced, as its signed log shows`,
    /^HTTP\/1.1 403.*FENCED/s.test(answer) &&
      records.some((each) => each.reason === 'FENCED' && Number(each.epoch) < epoch),
  );
  check('The API, which cannot tell a repeat, has one charge', api.charges.length === 1);
  await stage.until(({ members }: CircleStatus) => members.every(({ ready }) => ready), 'status');
}
