// The id of a run that a step starts. An attempt whose outcome was never recorded is repeated with the same ids, so it
// finds its children again. A retry after a recorded error is another try, and gets new ones.
import { encodeTime } from 'ulid';
import { toUtf8 } from '../../protocol/bytes.ts';
import { digest } from '../../protocol/hash.ts';
import { runningStep, type RunningStep } from '../steps/registry.ts';
import { currentDelivery } from './delivery.ts';

const CROCKFORD = '0123456789ABCDEFGHJKMNPQRSTVWXYZ';
const RANDOM_CHARACTERS = 16;
/** How many each attempt has started, by the SDK's metadata of that attempt. */
const started = new WeakMap<RunningStep, number>();

/** A ULID, or undefined outside a step. */
export function nextChildId(): string | undefined {
  const [step, delivery] = [runningStep(), currentDelivery()];
  if (!step || !delivery || !('runId' in delivery.payload)) return undefined;
  const ordinal = (started.get(step) ?? 0) + 1;
  started.set(step, ordinal);
  const { count = 0, lastAtMs = step.stepStartedAt.getTime() } = delivery.errors?.get(step.stepId) ?? {};
  const hash = digest('child run', toUtf8(`${delivery.payload.runId} ${step.stepId} ${count} ${ordinal}`));
  return (
    encodeTime(lastAtMs) +
    Array.from(hash.subarray(0, RANDOM_CHARACTERS), (byte) => CROCKFORD[byte % 32]).join('')
  );
}
