import { randomUUID } from 'node:crypto';
import { z } from 'zod';
import {
  CALLS,
  DEFAULT_APP_DEPLOYMENT,
  type Method,
  type Params,
  type Results,
} from '../../core/engine/world/calls.ts';
import { MIRROR_CALLS } from '../../core/engine/world/mirror-calls.ts';
import type { StreamPage } from '../../core/journal/streams.ts';
import { ERRORS, FreeholdError, messageOf } from '../../core/node/errors.ts';
import { validate } from '../../core/node/http.ts';
import type { Node } from '../../core/node/node.ts';
import type { Handler } from '../../core/node/rpc.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { cancelIfShared, type CancellationParts } from './acts/cancellations.ts';
import type { Errands } from './acts/errands.ts';
import type { Spawner } from './children/spawner.ts';
import type { HookDirectory } from './circle/hook-directory.ts';
import type { Releases } from './circle/releases.ts';
import type { Caller } from './circle/router.ts';
import type { Deployments } from './deployments.ts';
import type { Rehearsals } from './gate/rehearsals.ts';
import { findGateways, signForGateway, type SigningParts } from './gateways/signing.ts';
import type { MirrorMethods, MirrorService } from './mirror/index.ts';
import type { PersonalData } from './personal-data.ts';
import type { AppHost, Hosts } from './queue/hosts.ts';
import { BUNDLE_LANE } from './queue/lanes.ts';
import type { Inquiries } from './runs/inquiries.ts';
import type { Listings } from './runs/listings.ts';
import { fencedDelivery, type RunCalls } from './runs/run-calls.ts';

export interface WorldParts extends SigningParts, Omit<CancellationParts, 'calls'> {
  node: Node;
  calls: RunCalls;
  listings: Listings;
  inquiries: Inquiries;
  directory: HookDirectory;
  deployments: Deployments;
  releases: Releases;
  hosts: Hosts;
  rehearsals: Rehearsals;
  errands: Errands;
  personal: PersonalData;
  spawner: Spawner;
  mirror: MirrorService;
}

/** One World's connection. `close` withdraws its offer to host, or its mirror. */
export interface Session {
  handler: Handler;
  close(): void;
}

type Methods = MirrorMethods & {
  [M in Method]: (params: Params<M>, caller: Caller) => Promise<Results[M]> | Results[M];
};

const ANY_CALL = z.compile(z.object({ delivery: z.string().max(64).optional() }));
const SCHEMAS = { ...CALLS, ...MIRROR_CALLS };
const compiled = new Map<string, z.ZodType>();

/** Compiled at first use, since compiling them all would slow every start. */
function schemaOf(method: string): z.ZodType | undefined {
  if (!compiled.has(method) && Object.hasOwn(SCHEMAS, method))
    compiled.set(method, z.compile(SCHEMAS[method as keyof Methods]));
  return compiled.get(method);
}

/** A step that was given an AbortSignal reads the SDK's stream for it all the while that it works. */
const ABORT_STREAM_SUFFIX = '_system_abort';

/** Answers the calls of a World. `appHost` reaches back to an app, should it offer to take deliveries. */
export function openSession(parts: WorldParts, appHost?: AppHost): Session {
  const {
    node,
    calls,
    listings,
    directory,
    deliveries,
    releases,
    hosts,
    rehearsals,
    errands,
    personal,
    router,
  } = parts;
  let detach: (() => void) | undefined;

  /** Only waiting for another run frees a slot. A step may also listen to its own run while it works. */
  const waitingOn = <T>(runId: string, { delivery }: Caller, wait: () => Promise<T>): Promise<T> =>
    delivery === undefined || deliveries.get(delivery)?.runId === runId
      ? wait()
      : deliveries.whileWaiting(delivery, wait);

  /** A step would record a refusal as its own failure, so it waits for the quorum for as long as that takes. */
  const persisting = <T>({ delivery }: Caller, attempt: () => Promise<T>): Promise<T> =>
    router.persist('', attempt, delivery === undefined ? {} : { dueAtMs: Infinity });

  const mirror = parts.mirror.openSession();
  const methods: Methods = {
    ...calls,
    ...mirror.methods,
    async 'events.create'(params, caller) {
      const { runId, event } = params;
      const parent = parts.spawner.parentOf(params, caller);
      if (parent) return parts.spawner.spawn(parent, params, caller);
      if (
        event.eventType !== 'run_cancelled' ||
        !(await cancelIfShared(parts, runId, event.eventData?.cancelReason))
      )
        return calls['events.create'](params, caller);
      return { run: await calls['runs.get']({ runId, resolveData: params.resolveData }) };
    },
    'personal.seal': ({ subject, json }, caller) => persisting(caller, () => personal.seal(subject, json)),
    'personal.reveal': ({ reference }, caller) => persisting(caller, () => personal.reveal(reference)),
    'runs.wait': (params, caller) =>
      waitingOn(params.runId, caller, () => calls['runs.wait'](params, caller)),
    'runs.list': ({ workflowName, ...filter }) =>
      listings.runs({
        ...filter,
        isWanted: (run) => run.workflowName === (workflowName ?? run.workflowName),
      }),
    analytics: ({ question }) => parts.inquiries.answer(question),
    'hooks.get': (params) => listings.hook(params),
    'hooks.getByToken': ({ token, resolveData }) => directory.find(token, resolveData),
    'hooks.list': ({ runId, ...rest }, caller) =>
      runId === undefined ? listings.hooks(rest) : calls['hooks.list']({ runId, ...rest }, caller),
    'streams.read'(params, caller) {
      const read = (): Promise<StreamPage> => calls['streams.read'](params, caller);
      const keepsWorking = params.waitMs === 0 || params.name.endsWith(ABORT_STREAM_SUFFIX);
      return keepsWorking ? read() : waitingOn(params.runId, caller, read);
    },
    queue: ({ messages }, caller) => Promise.all(messages.map((message) => enqueue(parts, message, caller))),
    'gateway.find': (params, caller) => findGateways(parts, params, caller),
    'gateway.sign': (params, caller) => signForGateway(parts, params, caller),
    async deployment() {
      const current = await releases.current();
      return { bundle: current ? toHex(current.infohash) : null, runsBundles: hosts.serves(BUNDLE_LANE) };
    },
    host({ deploymentId }) {
      if (!appHost) throw new FreeholdError('REQUEST_INVALID', 'This connection cannot take deliveries.');
      detach?.();
      detach = hosts.attach(deploymentId, appHost);
    },
  };

  const handler: Handler = async (method, params, signal) => {
    const schema = schemaOf(method);
    if (!schema)
      throw new FreeholdError('FORMAT_UNSUPPORTED', `This executor has no call ${JSON.stringify(method)}.`);
    const { delivery } = validate(ANY_CALL, params);
    const rehearsal = rehearsals.get(delivery);
    if (rehearsal) return rehearsal.answer(method, validate(schema, params));
    const attempt = errands.attemptOf(delivery);
    const standIn = attempt?.answer(method, validate(schema, params));
    if (standIn) return standIn.result;
    const inFlight = delivery === undefined ? undefined : deliveries.get(delivery);
    try {
      if (inFlight?.isFenced) throw fencedDelivery();
      return await methods[method as keyof Methods](validate(schema, params) as never, {
        delivery: attempt ? undefined : delivery,
        signal,
      });
    } catch (thrown) {
      const error = FreeholdError.from(thrown);
      if (error.code === 'INTERNAL' && !node.closing.aborted)
        node.log.error({ err: thrown, method }, 'A call failed.');
      else if (inFlight && ERRORS[error.code].status >= 500) inFlight.wasLetDown = true;
      throw error;
    }
  };
  return {
    handler,
    close(): void {
      detach?.();
      mirror.close();
    },
  };
}

async function enqueue(
  { node, calls, deployments, hosts }: WorldParts,
  message: Params<'queue'>['messages'][number],
  caller: Caller,
): Promise<string> {
  const { payload } = message;
  if (!('__healthCheck' in payload)) return calls.enqueue({ runId: payload.runId, message }, caller);

  // A health check belongs to no run. Its sender waits for the answer, so it is tried once.
  const id = randomUUID();
  const current = deployments.current && toHex(deployments.current.infohash);
  const { code } = await deployments.find(message.deploymentId ?? current ?? DEFAULT_APP_DEPLOYMENT);
  await hosts
    .deliver(code, { id, messageId: id, attempt: 1, workflow: 'health_check', payload })
    .catch((error: unknown) => {
      node.log.warn(`A health check was not answered: ${messageOf(error)}`);
      throw error;
    });
  return id;
}
