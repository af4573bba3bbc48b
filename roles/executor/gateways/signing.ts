// An executor's part in a step's call to a gateway. The step sends the request, and the key that signs it stays here.
import type { Circle } from '../../../core/coordination/circle.ts';
import type { Params, Results } from '../../../core/engine/world/calls.ts';
import { SURVIVABLE } from '../../../core/journal/custody.ts';
import { chainPermits, pathAmbiguous } from '../../../core/keys/chain.ts';
import { signRequest } from '../../../core/keys/request-signature.ts';
import { FreeholdError, messageOf } from '../../../core/node/errors.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { segmentsOf } from '../../../core/protocol/route-rule.ts';
import type { Caller } from '../circle/router.ts';
import type { Deliveries } from '../queue/deliveries.ts';
import type { OpenRuns } from '../runs/open-runs.ts';
import { fencedDelivery } from '../runs/run-calls.ts';
import type { Grants, HeldGrant } from './grants.ts';

export interface SigningParts {
  circle: Circle;
  grants: Grants;
  runs: OpenRuns;
  deliveries: Deliveries;
}

/** The run is that of the delivery, and never one that the caller names. */
function runOf({ deliveries }: SigningParts, { delivery }: Caller): string {
  const inFlight = delivery === undefined ? undefined : deliveries.get(delivery);
  if (!inFlight || inFlight.isFenced) throw fencedDelivery();
  return inFlight.runId;
}

export function findGateways(
  parts: SigningParts,
  { name, method, path }: Params<'gateway.find'>,
  caller: Caller,
): Results['gateway.find'] {
  const by = { circle: toHex(parts.circle.id), runId: runOf(parts, caller) };
  const segments = segmentsOf(path);
  if (!segments) throw pathAmbiguous();
  const covering = parts.grants
    .called(name)
    .filter(({ chain }) => chainPermits(chain, { method, segments }, by));
  if (covering.length === 0)
    throw new FreeholdError(
      'NOT_GRANTED',
      `No grant for ${JSON.stringify(name)} permits this run to ${method} that path. \`freehold gateway list\` shows what they permit.`,
    );
  return covering.map(({ chain, engagement: { urls, ca } }) => ({
    grant: chain.last.id,
    upstream: chain.upstream,
    urls,
    ca,
  }));
}

export async function signForGateway(
  parts: SigningParts,
  { grant, ...request }: Params<'gateway.sign'>,
  caller: Caller,
): Promise<Results['gateway.sign']> {
  const runId = runOf(parts, caller);
  const { chain } = parts.grants.called(grant)[0] as HeldGrant;
  const epoch = await parts.runs.use(runId, async ({ journal }) => {
    // Whatever the run's own level: a successor must know that this step may have fired.
    await journal.durable(SURVIVABLE);
    return journal.transcript.current.epoch;
  });
  // The run may have come back in a later epoch meanwhile, for which this delivery does not speak.
  runOf(parts, caller);
  try {
    return signRequest({ ...request, runId, epoch, grant: chain.last.token }, parts.circle.keyPair);
  } catch (error) {
    throw new FreeholdError('REQUEST_INVALID', `The request cannot be signed: ${messageOf(error)}.`);
  }
}
