// The reach into the SDK's table of step functions and its context of the running step. Both are global.
import type { AsyncLocalStorage } from 'node:async_hooks';
import type { StepFunction } from './policy.ts';

export interface RunningStep {
  stepName: string;
  stepId: string;
  attempt: number;
  /** When its first attempt began. */
  stepStartedAt: Date;
}

/** One call of a step's body or of its reconciler. An attempt may make several. */
export interface Pass {
  isReconciling: boolean;
  /** The key of a request, once for each time that the reconciler found it not to have happened. */
  clearedDoubts: string[];
}

type Registry = Map<string, StepFunction>;
type Context = AsyncLocalStorage<{ stepMetadata: RunningStep; freeholdPass?: Pass }>;

const REGISTRY = Symbol.for('@workflow/core//registeredSteps');
const CONTEXT = Symbol.for('WORKFLOW_STEP_CONTEXT_STORAGE');
/** The SDK takes a step in either of these folders for one at the same path outside them. */
const ALIASED_FOLDER = /^step\/\/\.\/(?:src|example)\/(?=workflows\/)/;

const globals = globalThis as { [REGISTRY]?: Registry; [CONTEXT]?: Context };

export const registeredSteps = (): Registry => (globals[REGISTRY] ??= new Map<string, StepFunction>());
export const runningStep = (): RunningStep | undefined => globals[CONTEXT]?.getStore()?.stepMetadata;

export const currentPass = (): Pass | undefined => globals[CONTEXT]?.getStore()?.freeholdPass;

/** Requests are numbered per metadata object, so each pass numbers its own from the start. */
export function inPass<T>(freeholdPass: Pass, task: () => T): T {
  const context = globals[CONTEXT];
  const store = context?.getStore();
  if (!context || !store) return task();
  // What the step adds to the SDK's store, or assigns there, must still reach the SDK.
  const own: Record<string | symbol, unknown> = { stepMetadata: { ...store.stepMetadata }, freeholdPass };
  const get = (_: object, name: string | symbol): unknown =>
    Reflect.get(Object.hasOwn(own, name) ? own : store, name);
  return context.run(new Proxy<typeof store>(store, { get }), task);
}

/** The function as the app registered it. */
export function stepNamed(name: string): StepFunction | undefined {
  const plain = name.replace(ALIASED_FOLDER, 'step//./');
  const aliases = ['', 'example/', 'src/'].map((folder) =>
    plain.replace('//./workflows/', `//./${folder}workflows/`),
  );
  return [name, ...aliases].map(lookUp).find((step) => step !== undefined);
}

function lookUp(name: string): StepFunction | undefined {
  return (Map.prototype as Registry).get.call(registeredSteps(), name);
}

/** Has the SDK find `wrap(step)` wherever it looks for a step, including steps that are registered later. */
export function wrapSteps(wrap: (step: StepFunction) => StepFunction): void {
  const registry = registeredSteps();
  if (Object.hasOwn(registry, 'get')) return;
  registry.get = (name) => {
    const step = lookUp(name);
    return step && wrap(step);
  };
}
