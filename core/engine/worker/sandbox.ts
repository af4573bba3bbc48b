// For another party's orchestrator. Nothing else of its bundle is loaded: the engine is this package's own, and runs
// the orchestrator in QuickJS, which is WebAssembly with no way out and 256 MB of memory.
import { syncBuiltinESMExports } from 'node:module';
import { setFlagsFromString } from 'node:v8';
import vm from 'node:vm';
import type { WorkerOptions } from 'node:worker_threads';

/** The SDK copies the thread's environment into the VM, so that has nothing but the limit on one stretch of replay. */
export const SANDBOX: WorkerOptions = {
  env: { WORKFLOW_REPLAY_TIMEOUT_MS: '30000' },
  resourceLimits: { maxOldGenerationSizeMb: 1024 },
};

/** The SDK's other engine is no sandbox. Whatever a journal or a message says, this thread cannot start it. */
export function disableNodeVm(): void {
  function refuse(): never {
    throw new Error("Another party's code runs only in QuickJS.");
  }
  const runners = ['runInContext', 'runInNewContext', 'runInThisContext'];
  for (const name of [...runners, 'createContext', 'compileFunction']) Object.assign(vm, { [name]: refuse });
  for (const name of runners) Object.assign(vm.Script.prototype, { [name]: refuse });
  syncBuiltinESMExports();
}

/** QuickJS uses WebAssembly's extended constant expressions, which Node 20 has only behind a flag. */
export function enableQuickJs(): void {
  if (parseInt(process.versions.node) === 20) setFlagsFromString('--experimental-wasm-extended-const');
}
