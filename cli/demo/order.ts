// An order outlives its host, in a circle with every role.
import { readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import type { Verified } from '../../core/journal/verify.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import type { RunReport, RunResult } from '../../roles/executor/api/reports.ts';
import { Carrier } from './carrier.ts';
import { auditTheCustodian } from './custody.ts';
import { fenceTheDeposed, formCircle } from './fencing.ts';
import { PaymentApi } from './payment-api.ts';
import { judgeTheRace } from './race.ts';
import { examplePath, type Narrator, type Stage, withinDeadline } from './stage.ts';

const ORDER = { id: 'A-1042', customer: 'Marigold Tea Rooms', items: ['darjeeling', 'teapot', 'strainer'] };
const TOKEN = `approve:${ORDER.id}`;

export async function tellOfAnOrder(stage: Stage, narrator: Narrator): Promise<void> {
  const [carrier, api] = [new Carrier(), new PaymentApi()];
  try {
    await formCircle(stage, api, narrator);
    await fenceTheDeposed(stage, api, narrator);
    const run = await loseTheHost(stage, carrier, narrator);
    await auditTheCustodian(stage, narrator);
    await proveIt(stage, run, narrator);
  } finally {
    carrier.close();
    api.close();
  }
}

/** Returns the run as its first executor last reported it. */
async function loseTheHost(stage: Stage, carrier: Carrier, { say, check }: Narrator): Promise<RunReport> {
  say('\nDeploying examples/order, which is ordinary Workflow SDK code.');
  await stage.run('deploy', examplePath('order'));
  const order = JSON.stringify({ ...ORDER, carrier: await carrier.listen() });
  const { runId } = await stage.run<{ runId: string }>('start', 'order', order);
  say(`Started ${runId}.`);

  const isPaid = ({ steps }: RunReport): boolean =>
    steps.some(({ name, status }) => name === 'askForApproval' && status === 'completed');
  const before = await stage.until(isPaid, 'inspect', runId);
  check(
    'Three items were reserved in parallel',
    before.steps.filter(({ name }) => name === 'reserve').length === 3,
  );
  check(
    'The charge failed once, and its retry went through',
    before.steps.find(({ name }) => name === 'charge')?.attempt === 2,
  );
  check('The run waits on a hook for approval', before.hooks[0]?.token === TOKEN);

  say('\nApproving the order. Its next step calls a carrier, which does not answer.');
  await stage.run('hook', TOKEN, '{"approved":true}');
  await withinDeadline(carrier.firstRequest, 'The run never called the carrier.');
  await judgeTheRace(stage, { say, check });
  const { executor } = await stage.run<RunReport>('inspect', runId);
  const host = stage.process(executor);
  say(
    `\nIn the middle of the carrier's step: kill -9 ${host.pid}, which is ${host.name}, and rm -r its data.`,
  );
  process.kill(host.pid, 'SIGKILL');
  await rm(host.data, { recursive: true, maxRetries: 5 });
  const { status, result } = await stage.run<RunResult>('result', runId);
  const after = await stage.run<RunReport>('inspect', runId);
  const progress = await stage.lines<string>('stream', runId);
  say(`The run returned ${JSON.stringify(result)}.`);
  check(
    `${after.executor} took it over unaided, once the witnesses had certified the silence`,
    after.executor !== host.name && after.successions.at(-1)?.basis === 'timeout',
  );
  check(
    'The interrupted step ran again under the same idempotency key, so one parcel is booked',
    carrier.keys.length === 2 && new Set(carrier.keys).size === 1,
  );
  check(
    'The run completed with the right result',
    status === 'completed' && isDeepStrictEqual(result, { id: ORDER.id, status: 'shipped', cents: 3600 }),
  );
  check(
    'No finished step ran again',
    isDeepStrictEqual(after.steps.slice(0, before.steps.length), before.steps),
  );
  check(
    'Its stream has each of six progress notes once',
    progress.length === 6 && new Set(progress).size === 6,
  );
  return before;
}

async function proveIt(
  stage: Stage,
  { runId, executorKey }: RunReport,
  { say, check }: Narrator,
): Promise<void> {
  say('\nExporting the run, stopping the circle, and looking at what is left.');
  const { transcriptHash, epoch } = await stage.run<RunReport>('inspect', runId);
  const file = join(stage.directory, 'order.freehold');
  await stage.run('export', runId, 'order.freehold');
  await stage.stop();

  const stored = await stage.storedFiles();
  const isReadable = (text: string): boolean => stored.some((bytes) => bytes.includes(text));
  check(
    `No argument, result or token can be read in the ${stored.length} stored files`,
    isReadable(runId) && ![ORDER.customer, 'shipped', TOKEN].some(isReadable),
  );
  const atVendor = await stage.storedFiles('wake-1');
  check(
    `wake-1 has its receipts on disk, and not even the run's id`,
    atVendor.some((bytes) => bytes.includes('wake-1')) && !atVendor.some((bytes) => bytes.includes(runId)),
  );
  const verified = await stage.run<Verified>('verify', 'order.freehold', '--signer', executorKey);
  check(
    `The export verifies offline: ${verified.entries} entries in ${verified.epochs} epochs, begun by ${executorKey.slice(0, 12)}…`,
    verified.transcriptHash === transcriptHash && verified.epochs === epoch + 1,
  );

  const bytes = await readFile(file);
  const middle = bytes.length >> 1;
  bytes.writeUInt8(bytes.readUInt8(middle) ^ 1, middle);
  await writeFile(file, bytes);
  const refusal = await stage.run('verify', 'order.freehold').then(
    () => undefined,
    (error: unknown) => FreeholdError.from(error),
  );
  const { part, start, end } = refusal?.details ?? {};
  check(
    `With one bit of byte ${middle} changed, it fails at ${String(part)}`,
    Number(start) <= middle && middle < Number(end),
  );
}
