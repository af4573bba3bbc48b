// The reach for the SDK's World from code that may be bundled with a workflow, and so cannot import its runtime.
const LOADED = Symbol.for('@workflow/world//cache');
const LOAD = Symbol.for('@workflow/world//getWorldFn');

const globals = globalThis as { [LOADED]?: object; [LOAD]?: () => Promise<object> };

/** Undefined in workflow code. */
export const currentWorld = (): Promise<object | undefined> =>
  Promise.resolve(globals[LOADED] ?? globals[LOAD]?.());
