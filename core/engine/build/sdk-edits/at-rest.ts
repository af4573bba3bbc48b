/** Of the SDK's orchestrator context. Whatever it has yet to hand to the workflow is chained onto this. */
interface Orchestrator {
  promiseQueue: Promise<unknown>;
}

/**
 * Before it suspends a workflow, the SDK lets one task pass so that every promise can settle. It uses a timer, which
 * Node stretches to a millisecond for each step. An immediate is a task too. The timer stays for when anything is under way.
 */
export function checkOnceAtRest(
  orchestrator: Orchestrator,
  isIdle: (orchestrator: Orchestrator) => boolean,
  check: () => void,
): void {
  let drained: Promise<unknown> | undefined;
  const queue = orchestrator.promiseQueue;
  queue.then(
    () => (drained = queue),
    () => undefined,
  );
  setImmediate(() => {
    if (drained === orchestrator.promiseQueue && isIdle(orchestrator)) check();
    else setTimeout(check, 0);
  });
}
