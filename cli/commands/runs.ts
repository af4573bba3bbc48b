import { ulid } from 'ulid';
import { codeOf, FreeholdError } from '../../core/node/errors.ts';
import { MAX_JSON_BYTES, parseJson, readText } from '../../core/node/user-text.ts';
import { describeSigned } from '../../core/protocol/acts/signers.ts';
import type { RunLine, RunReport, RunResult } from '../../roles/executor/api/reports.ts';
import { Client, type ClientOptions, RESTART_PATIENCE_MS, runPath } from '../client.ts';
import { brief, jsonLines, print, table } from '../output.ts';

const POLL_MS = 30_000;
const MAX_SHOWN_STEPS = 40;

const TERMS = [
  'ack',
  'availability',
  'readiness',
  'participants',
  'failover',
  'cancellers',
  'cosigners',
] as const;
export type TermsOptions = Partial<Record<(typeof TERMS)[number] | 'checkpointQuorum' | 'retention', string>>;

/** As the API names them. */
export function termsIn(options: TermsOptions): Record<string, string | undefined> {
  const { checkpointQuorum, retention } = options;
  return {
    ...Object.fromEntries(TERMS.map((name) => [name, options[name]])),
    checkpoint_quorum: checkpointQuorum,
    retention,
  };
}

export async function jsonArgument(given: string, name: string): Promise<unknown> {
  if (given.startsWith('@'))
    return parseJson(
      await readText(given.slice(1), MAX_JSON_BYTES),
      given === '@-' ? 'Standard input' : given.slice(1),
    );
  try {
    return parseJson(given.replace(/^\ufeff/, ''), name);
  } catch (error) {
    if (codeOf(error) !== 'JSON_INVALID' || /^\s*[[{"]/.test(given)) throw error;
    throw new FreeholdError(
      'JSON_INVALID',
      `${(error as Error).message} A string needs its quotes: '"text"'.`,
    );
  }
}

/** Checked here too, because a server that refuses a body may hang up before it has been sent. */
function withinLimit<T extends object>(body: T): T {
  if (Buffer.byteLength(JSON.stringify(body)) <= MAX_JSON_BYTES) return body;
  throw new FreeholdError('LIMIT_EXCEEDED', `The request is over the limit of ${MAX_JSON_BYTES} bytes.`);
}

/** A user who took the error at its word would do the thing twice. */
function withDoubt(thrown: unknown, client: Client, doubt: string): FreeholdError {
  const error = FreeholdError.from(thrown);
  return client.isInDoubt ? new FreeholdError(error.code, `${error.message} ${doubt}`) : error;
}

export async function start(
  workflow: string,
  given: string[],
  options: ClientOptions & TermsOptions,
): Promise<void> {
  const args = await Promise.all(given.map((text, i) => jsonArgument(text, `Argument ${i + 1}`)));
  const runId = `wrun_${ulid()}`;
  const client = new Client(options);
  await client
    .call('/v1/runs', {
      body: withinLimit({ workflow, args, runId, ...termsIn(options) }),
    })
    .catch((error: unknown) => {
      // The id is new, so a conflict means that an earlier send went through and only its answer was lost.
      if (codeOf(error) === 'CONFLICT') return;
      throw withDoubt(error, client, `The run may have started all the same, as ${runId}.`);
    });
  print(options, { runId }, () => [runId]);
}

export async function result(runId: string, options: ClientOptions & { timeout?: number }): Promise<void> {
  const client = new Client(options);
  const deadline = Date.now() + (options.timeout ?? Infinity) * 1000;
  let run = await client.call<RunResult>(runPath(runId, '/result'));
  while (run.status === 'pending' || run.status === 'running') {
    const leftMs = deadline - Date.now();
    if (leftMs <= 0)
      throw new FreeholdError('TIMED_OUT', `${runId} is still ${run.status} after ${options.timeout} s.`);
    const call = {
      query: { wait_ms: Math.min(leftMs, POLL_MS) },
      patienceMs: Math.min(leftMs, RESTART_PATIENCE_MS),
    };
    run = await client.call<RunResult>(runPath(runId, '/result'), call);
  }

  const failure = failureOf(run);
  if (failure && !options.json) throw failure;
  print(options, run, () => jsonLines(run.result));
  if (failure) process.exitCode = 1;
}

function failureOf({ runId, status, error, expired }: RunResult): FreeholdError | undefined {
  if (status === 'cancelled') return new FreeholdError('RUN_CANCELLED', `${runId} was cancelled.`);
  if (status === 'failed') {
    const { message } = (error ?? {}) as { message?: unknown };
    return new FreeholdError(
      'RUN_FAILED',
      `${runId} failed: ${typeof message === 'string' ? message : JSON.stringify(error)}`,
    );
  }
  return (
    expired &&
    new FreeholdError('RUN_EXPIRED', `${runId} completed, and asked for its result to be destroyed.`)
  );
}

type Filters = Partial<Record<'status' | 'workflow' | 'parent' | 'error' | 'executor', string>> &
  Partial<Record<'since' | 'until' | 'wakeAfter' | 'wakeBefore', string>> & {
    attribute?: string[];
    damaged?: true;
  };

export async function list(
  options: ClientOptions & Filters & { limit: number; cursor?: string },
): Promise<void> {
  const { status, workflow, attribute, parent, error, since, until, executor, damaged, limit } = options;
  const timers = { wake_after: options.wakeAfter, wake_before: options.wakeBefore };
  const filters = { status, workflow, attribute, parent, error, since, until, executor, damaged, ...timers };
  const client = new Client(options);
  const data: RunLine[] = [];
  let cursor = options.cursor;
  do {
    const query = { ...filters, cursor, limit: limit - data.length };
    const page = await client.call<{ data: RunLine[]; cursor: string | null }>('/v1/runs', { query });
    data.push(...page.data);
    cursor = page.cursor ?? undefined;
  } while (cursor && data.length < limit);

  print(options, { data, cursor: cursor ?? null }, () => {
    if (data.length === 0) return ['No runs.'];
    const rows = data.map((run) => [run.runId, run.workflow, run.status, run.createdAt]);
    return [
      ...table([['RUN', 'WORKFLOW', 'STATUS', 'CREATED'], ...rows]),
      ...(cursor ? [`For more: --cursor ${cursor}`] : []),
    ];
  });
}

export async function inspect(runId: string, options: ClientOptions): Promise<void> {
  const run = await new Client(options).call<RunReport>(runPath(runId));
  print(options, run, () => {
    const steps = run.steps.slice(-MAX_SHOWN_STEPS);
    const facts = table([
      ['Run', run.runId],
      ['Workflow', run.workflow],
      ['Status', run.status],
      ['Created', run.createdAt],
      ['Executor', `${run.executor}, in epoch ${run.epoch}`],
      ...run.successions.map(({ epoch, executor, basis }) => [`Epoch ${epoch}`, `${executor}, by ${basis}`]),
      ...(run.halted ? [['Halted', `at entry ${run.halted.position}. ${run.halted.reason}`]] : []),
      ...(run.mirrorOf ? [['Mirror', `a copy from the World of ${run.mirrorOf}`]] : []),
      ['Durability', `${run.ack}, ${run.availability}`],
      ...(run.participants.join() === run.party
        ? []
        : [['Parties', `${run.participants.join(', ')}; started by ${run.party}`]]),
      ...(run.failover.length > 0 ? [['Failover', run.failover.join(', ')]] : []),
      ['Deployment', run.deploymentId],
      ['Journal', `${run.entries} entries, transcript ${run.transcriptHash.slice(0, 16)}`],
      ...(run.checkpoint
        ? [['Checkpoint', `at entry ${run.checkpoint.position}${run.pruned ? ', and pruned' : ''}`]]
        : []),
      ...(run.checkpoint?.expiresAt ? [['Expires', run.checkpoint.expiresAt]] : []),
      ...(run.children.started > 0
        ? [['Children', `${run.children.joined} of ${run.children.started} joined`]]
        : []),
      run.expired ? ['Payloads', 'destroyed'] : ['Arguments', brief(run.input)],
      ...(run.status === 'completed' && !run.expired ? [['Result', brief(run.result)]] : []),
      ...(run.error ? [['Error', brief(run.error)]] : []),
      ...Object.entries(run.attributes).map(([key, value]) => ['Attribute', `${key} = ${value}`]),
      ...run.sleeps.map(({ until }) => ['Sleeping', `until ${until}`]),
      ...run.hooks.map(({ token, webhook }) => [webhook ? 'Webhook' : 'Hook', token]),
      ...run.approvals.map(({ id, quorum, grantedTo, deadline }) => [
        'Approval',
        `${id.slice(0, 16)}, ${quorum} of ${grantedTo.length}${deadline ? `, by ${deadline}` : ''}`,
      ]),
      ...run.assents.slice(-MAX_SHOWN_STEPS).map((each) => ['Signed', describeSigned(each)]),
      ...run.streams.map(({ name, closed }) => ['Stream', closed ? `${name} (closed)` : name]),
    ]);
    const rows = steps.map(({ name, status, attempt, durationMs, error, awaits }) => [
      name,
      awaits ? `with ${awaits}` : status,
      String(attempt),
      durationMs === null ? '' : `${durationMs} ms`,
      error ? brief(error) : '',
    ]);
    const earlier =
      run.stepCount > steps.length ? [`After ${run.stepCount - steps.length} earlier steps:`] : [];
    return steps.length === 0
      ? facts
      : [...facts, '', ...earlier, ...table([['STEP', 'STATUS', 'ATTEMPTS', 'TOOK', 'LAST ERROR'], ...rows])];
  });
}

export async function stream(
  runId: string,
  options: ClientOptions & { namespace?: string; from: number },
): Promise<void> {
  const client = new Client(options);
  let page = { data: [] as unknown[], next: options.from, done: false };
  for (let patienceMs: number | undefined; !page.done; patienceMs = RESTART_PATIENCE_MS) {
    // Short waits, because a run that ends without closing its stream sends no notice.
    const query = { namespace: options.namespace, from: page.next, wait_ms: 1000 };
    page = await client.call<typeof page>(runPath(runId, '/stream'), { query, patienceMs });
    for (const chunk of page.data) print(options, chunk, () => [JSON.stringify(chunk)]);
  }
}

export async function hook(token: string, given: string, options: ClientOptions): Promise<void> {
  const body = withinLimit({ token, payload: await jsonArgument(given, 'The payload'), resumeId: ulid() });
  const client = new Client(options);
  const resumed = await client.call<{ runId: string }>('/v1/hooks', { body }).catch((error: unknown) => {
    throw withDoubt(error, client, 'An answer was lost, so the payload may have been delivered.');
  });
  print(options, resumed, () => [`Delivered to ${resumed.runId}.`]);
}

export async function cancel(runId: string, options: ClientOptions & { reason?: string }): Promise<void> {
  const cancelled = await new Client(options).call(runPath(runId, '/cancel'), {
    body: { reason: options.reason },
  });
  print(options, cancelled, () => [`Cancelled ${runId}.`]);
}
