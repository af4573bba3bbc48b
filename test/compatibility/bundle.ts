// A bundle in the stored format, written by hand so that a fixture need not carry six megabytes of the SDK. It borrows the
// SDK from the working directory.
import { packBundle } from '../../core/engine/bundle.ts';

const BORROW = `
  import { createRequire } from 'node:module';
  const borrow = createRequire(process.cwd() + '/');`;

const engine = `${BORROW}
  export const { setWorld, workflowEntrypoint } = borrow('workflow/runtime');
  export const { resumeWebhook } = borrow('workflow/api');`;

const orchestrator = `
  const step = (name) => globalThis[Symbol.for('WORKFLOW_USE_STEP')]('step//./app//' + name);
  const sleep = (time) => globalThis[Symbol.for('WORKFLOW_SLEEP')](time);
  const hook = (token) => globalThis[Symbol.for('WORKFLOW_CREATE_HOOK')]({ token });
  const workflows = {
    async waits(token, value) {
      const kept = await step('tell')(value);
      const answer = await Promise.race([hook(token), sleep('3000d')]);
      return [kept, await step('tell')(answer)];
    },
    async naps(ms) {
      await sleep(ms);
      return 'awake';
    },
    pays: () => step('charge')(),
  };
  globalThis.__private_workflows = new Map(Object.entries(workflows).map(([name, run]) => ['workflow//./app//' + name, run]));`;

const steps = `${BORROW}
  const { existsSync } = borrow('node:fs');
  const registry = (globalThis[Symbol.for('@workflow/core//registeredSteps')] ??= new Map());
  registry.set('step//./app//tell', async (value) => {
    const writer = borrow('workflow').getWritable().getWriter();
    await writer.write(value.slice(0, 5));
    writer.releaseLock();
    return value;
  });
  registry.set('step//./app//charge', async () => {
    const answer = await (await borrow('freehold').gateway('billing').fetch('/v1/charges', { method: 'POST' })).text();
    while (existsSync('hold')) await new Promise((resolve) => setTimeout(resolve, 10));
    return answer;
  });`;

export const BUNDLE = packBundle({
  sdkVersion: '5.1.0',
  workflows: ['naps', 'pays', 'waits'].map((name) => `workflow//./app//${name}`),
  escapes: [],
  engine: Buffer.from(engine),
  orchestrator: Buffer.from(orchestrator),
  steps: Buffer.from(steps),
});
