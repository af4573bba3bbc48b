// Runs a step under its policy for half-fired attempts.
import { FatalError } from '@workflow/errors';
import { messageOf } from '../../node/errors.ts';
import { doubtfulKeyIn } from '../gateway/gateway-error.ts';
import { isIdempotent, mistakeIn, type Reconciliation, type StepFunction } from './policy.ts';
import { inPass, type RunningStep, runningStep, stepNamed, wrapSteps } from './registry.ts';

const SDK_DEFAULT_RETRIES = 3;
const MAX_DOUBTS_PER_ATTEMPT = 8;

const retriesOf = (step: StepFunction): number => step.maxRetries ?? SDK_DEFAULT_RETRIES;

/** `isInDoubt` says whether a step that has just started has an earlier attempt with no recorded outcome. */
export function enforceStepPolicies(isInDoubt: (stepId: string) => boolean, isInApp: () => boolean): void {
  wrapSteps((step) => {
    // An app's manifest cannot name owners, and its own copy of another party's step must not run.
    if (step.owner !== undefined && isInApp()) return refuseOwnedStep;
    if (isIdempotent(step) && !mistakeIn('', step)) return step;
    return new Proxy(step, {
      // The SDK fails a step whose last attempt was half-fired without calling it. The policy must have its say.
      get: (_, name): unknown => (name === 'maxRetries' ? retriesOf(step) + 1 : Reflect.get(step, name)),
      apply(_, self: unknown, args: unknown[]): unknown {
        const running = runningStep();
        // Passed to another step as an argument, it is an ordinary function there.
        if (!running || stepNamed(running.stepName) !== step) return step.apply(self, args);
        return attempt(step, running, isInDoubt(running.stepId), (run) => run.apply(self, args));
      },
    });
  });
}

function refuseOwnedStep(): never {
  throw new FatalError(
    'A step with an `owner` runs only from a bundle. Deploy the app with `freehold deploy`.',
  );
}

async function attempt(
  step: StepFunction,
  { stepName, attempt: number }: RunningStep,
  isInDoubt: boolean,
  invoke: (run: StepFunction) => unknown,
): Promise<unknown> {
  const mistake = mistakeIn(stepName, step);
  if (mistake) throw new FatalError(mistake);
  if (isInDoubt && step.recovery === 'at-most-once') {
    throw new FatalError(
      `Step "${stepName}" was interrupted and may or may not have taken effect. It is at-most-once, so it was not run again.`,
    );
  }
  try {
    return await reconcileAndRun(step, stepName, isInDoubt, invoke);
  } catch (error) {
    // The attempt that was added for the policy is not one more retry.
    const retries = retriesOf(step);
    if (number <= retries || FatalError.is(error)) throw error;
    const failure = `failed after ${retries} ${retries === 1 ? 'retry' : 'retries'}: ${messageOf(error)}`;
    throw Object.assign(new FatalError(`Step "${stepName}" ${failure}`), { cause: error });
  }
}

/** The reconciler has its say after a half-fired attempt, and after each request whose outcome a gateway does not know. */
async function reconcileAndRun(
  step: StepFunction,
  stepName: string,
  isInDoubt: boolean,
  invoke: (run: StepFunction) => unknown,
): Promise<unknown> {
  if (typeof step.recovery !== 'function') return invoke(step);
  const clearedDoubts: string[] = [];
  const pass = (run: unknown): unknown =>
    inPass({ isReconciling: run !== step, clearedDoubts }, () => invoke(run as StepFunction));
  for (let doubt: string | undefined; ;) {
    if (isInDoubt || doubt) {
      const found = asReconciliation(stepName, await pass(step.recovery));
      if (found.happened) return found.result;
      if (doubt) clearedDoubts.push(doubt);
    }
    try {
      return await pass(step);
    } catch (error) {
      doubt = doubtfulKeyIn(error);
      if (!doubt || clearedDoubts.length === MAX_DOUBTS_PER_ATTEMPT) throw error;
    }
  }
}

/** Anything else is no permission to repeat the effect. */
function asReconciliation(stepName: string, answer: unknown): Reconciliation<unknown> {
  if (typeof (answer as { happened?: unknown } | null | undefined)?.happened === 'boolean')
    return answer as Reconciliation<unknown>;
  throw new FatalError(
    `The reconciler of "${stepName}" must return { happened: true, result } or { happened: false }. The step was not run again.`,
  );
}
