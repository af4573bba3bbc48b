// Two companies share a run. Every member is a process with its own directory and key.
import { isDeepStrictEqual } from 'node:util';
import type { CircleStatus } from '../../core/coordination/status.ts';
import type { Verified } from '../../core/journal/verify.ts';
import { formatHostPort } from '../../core/node/network.ts';
import { startBootstrap } from '../../core/node/swarm/index.ts';
import type { ApprovalLine } from '../../roles/executor/acts/approvals.ts';
import type { RunReport, RunResult } from '../../roles/executor/api/reports.ts';
import type { Process } from '../commands/serve.ts';
import { examplePath, type Narrator, type Stage } from './stage.ts';

const BUYER = ['--data', 'buyer'];
const SUPPLIER = ['--data', 'supplier'];
const REQUISITION = { id: 'PO-77', items: { bearing: 40, gasket: 100 } };
const CENTS = 98_000;

type Keys = Record<'manager' | 'controller' | 'stranger', string>;

export async function tellOfProcurement(stage: Stage, narrator: Narrator): Promise<void> {
  const bootstrap = await startBootstrap({ network: 'private', host: '127.0.0.1', port: 0 });
  try {
    const buyer = await formCircle(stage, formatHostPort(bootstrap.address), narrator);
    const keyOf = async (name: string): Promise<string> =>
      (await stage.run<{ key: string }>('key', `${name}.key`)).key;
    const keys = {
      manager: await keyOf('manager'),
      controller: await keyOf('controller'),
      stranger: await keyOf('stranger'),
    };
    const { runId, approval } = await askForApproval(stage, keys, narrator);
    await loseTheBuyer(stage, { buyer, runId, approval }, narrator);
    await proveIt(stage, runId, keys, narrator);
  } finally {
    await stage.stop();
    await bootstrap.close();
  }
}

async function formCircle(stage: Stage, bootstrap: string, { say, check }: Narrator): Promise<Process> {
  async function admit(role: string, name: string, ...inviting: string[]): Promise<void> {
    const { invite } = await stage.run<{ invite: string }>(...inviting);
    const party = inviting.includes('--party') ? ['--party', name] : [];
    await stage.run('join', invite, '--name', name, ...party, '--data', name);
    if (inviting.includes('--draft')) await stage.run('cosign', 'draft.json', ...SUPPLIER);
    await stage.serve(role, name);
  }

  say('The buyer founds a circle with one witness, and invites the supplier as a party of its own.');
  await stage.run(
    'init',
    '--name',
    'buyer',
    '--party',
    'buyer',
    '--bootstrap',
    bootstrap,
    '--liveness',
    'lan',
    ...BUYER,
  );
  const buyer = await stage.serve('executor', 'buyer');
  await admit('witness', 'buyer-witness', 'invite', 'witness', ...BUYER);
  await admit('executor', 'supplier', 'invite', 'executor', '--party', 'supplier', ...BUYER);
  check(
    'From now on the buyer cannot add a witness by itself',
    (await stage.refusal('member', 'add', 'witness', ...BUYER)) === 'QUORUM_SHORT',
  );

  say("Both sign for two more witnesses: the supplier's, and a notary's.");
  const { invite } = await stage.run<{ invite: string }>(
    'member',
    'add',
    'witness',
    '--draft',
    'draft.json',
    ...SUPPLIER,
  );
  await stage.run('cosign', 'draft.json', ...BUYER);
  await stage.run('join', invite, '--name', 'supplier-witness', '--data', 'supplier-witness');
  await stage.serve('witness', 'supplier-witness');
  const isSettled = ({ members }: CircleStatus): boolean =>
    members.every(({ ready, change }) => ready && !change);
  await stage.until(isSettled, 'status', ...BUYER);
  await admit(
    'witness',
    'notary',
    'member',
    'add',
    'witness',
    '--party',
    'notary',
    '--draft',
    'draft.json',
    ...BUYER,
  );
  const { members } = await stage.until(isSettled, 'status', ...BUYER);
  check(
    'Each of three parties holds one witness',
    members
      .filter(({ role }) => role === 'witness')
      .map(({ party }) => party)
      .sort()
      .join() === 'buyer,notary,supplier',
  );
  return buyer;
}

async function askForApproval(
  stage: Stage,
  keys: Keys,
  { say, check }: Narrator,
): Promise<{ runId: string; approval: string }> {
  say('\nEach company deploys its own half of examples/procurement, and the buyer starts a run.');
  await Promise.all([
    stage.run('deploy', examplePath('procurement/buyer'), ...BUYER),
    stage.run('deploy', examplePath('procurement/supplier'), ...SUPPLIER),
  ]);
  const requisition = JSON.stringify({ ...REQUISITION, approvers: [keys.manager, keys.controller] });
  const { runId } = await stage.run<{ runId: string }>('start', 'procure', requisition, ...BUYER);
  const awaiting = await stage.until<{ data: ApprovalLine[] }>(
    ({ data }) => data.length > 0,
    'approvals',
    '--key',
    'manager.key',
    ...BUYER,
  );
  const { id: approval = '', about } = awaiting.data[0] ?? {};
  check(
    "The manager is asked to approve a quote from the supplier's own price list",
    isDeepStrictEqual(about, { ...REQUISITION, cents: CENTS }),
  );

  const approve = (who: string): string[] => ['approve', approval, '--key', `${who}.key`, ...BUYER];
  await stage.run(...approve('manager'));
  check(
    "The manager's second signature is refused",
    (await stage.refusal(...approve('manager'))) === 'ALREADY_RESPONDED',
  );
  check("A stranger's is refused", (await stage.refusal(...approve('stranger'))) === 'NOT_AUTHORIZED');
  return { runId, approval };
}

async function loseTheBuyer(
  stage: Stage,
  { buyer, runId, approval }: { buyer: Process; runId: string; approval: string },
  { say, check }: Narrator,
): Promise<void> {
  say(`\nWith one of two signatures in: kill -9 ${buyer.pid}, the buyer's only executor.`);
  process.kill(buyer.pid, 'SIGKILL');
  say("The controller signs at the supplier's executor.");
  await stage.run('approve', approval, '--key', 'controller.key', '--reason', 'Within budget', ...SUPPLIER);
  const stepOf = ({ steps }: RunReport, wanted: string): string | undefined =>
    steps.find(({ name }) => name === wanted)?.status;
  const waiting = await stage.until<RunReport>(
    (run) => stepOf(run, 'book') !== undefined,
    'inspect',
    runId,
    ...SUPPLIER,
  );
  check(
    'The supplier took the run over, and shipped',
    waiting.executor === 'supplier' &&
      waiting.successions.at(-1)?.basis === 'timeout' &&
      stepOf(waiting, 'ship') === 'completed',
  );
  check("It does not run the buyer's step, which waits", stepOf(waiting, 'book') === 'pending');

  say("The buyer's executor comes back.");
  await stage.serve('executor', 'buyer');
  const { result } = await stage.run<RunResult>('result', runId, ...SUPPLIER);
  check(
    `The run returned ${JSON.stringify(result)}`,
    isDeepStrictEqual(result, { status: 'booked', cents: CENTS, consignment: `CN-${REQUISITION.id}` }),
  );
}

async function proveIt(stage: Stage, runId: string, keys: Keys, { say, check }: Narrator): Promise<void> {
  say(
    "\nThe supplier exports the run, and every process stops. A third party has the file and the buyer's public key.",
  );
  await stage.run('export', runId, 'procurement.freehold', ...SUPPLIER);
  const { key } = await stage.run<{ key: string }>('id', ...BUYER);
  await stage.stop();
  const { assents, payloadsOpened } = await stage.run<Verified>(
    'verify',
    'procurement.freehold',
    '--signer',
    key,
  );
  const signed = assents.map(({ detail, signers }) => [detail, ...signers.map((by) => by.party ?? by.key)]);
  check('It verifies the export offline, and can read no payload', !payloadsOpened);
  check(
    'It sees both approvals, and that each step was signed by the company that owns it',
    isDeepStrictEqual(signed, [
      ['quote', 'supplier'],
      ['granted', ...[keys.manager, keys.controller].sort()],
      ['ship', 'supplier'],
      ['book', 'buyer'],
    ]),
  );
}
