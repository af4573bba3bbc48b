import { describe, expect, test } from 'vitest';
import { unpackBundle } from '../../core/engine/bundle.ts';
import { hostApp, hostProject } from '../support/host-app.ts';
import { Ledger } from '../support/ledger.ts';
import { fixtureBundle } from '../support/bundles.ts';
import { serve } from '../support/served.ts';
import { type Terminal, terminal } from '../support/terminal.ts';

interface Host {
  start(workflow: string, ...args: unknown[]): Promise<string>;
  result(runId: string): Promise<unknown>;
  kill(): Promise<unknown>;
}

const DOUBT = expect.stringMatching(/^FatalError: Step "\S+once" was interrupted .* was not run again\.$/);

const asBundle = (vm: string) => async (shell: Terminal) => {
  shell.write({ 'freehold.toml': `[executor]\nvm = "${vm}"\n` });
  const node = await serve(shell, ['executor', '--config', 'freehold.toml']);
  await node.call('/v1/deployments', await fixtureBundle('policies'));
  return {
    start: (workflow, ...args) => node.start(workflow, ...args),
    result: async (runId) => (await node.result(runId)).result,
    kill: () => node.process.kill(),
  } satisfies Host;
};

async function asApp(shell: Terminal): Promise<Host> {
  const { steps, orchestrator } = unpackBundle(await fixtureBundle('policies'));
  shell.write({ 'steps.js': steps, 'orchestrator.js': orchestrator });
  const app = await hostApp(shell);
  return {
    start: (...call) => app.ask('start', ...call),
    result: (runId) => app.ask('result', runId),
    kill: () => app.process.kill(),
  };
}

describe.each([
  ['a bundle on node', terminal, asBundle('node')],
  ['a bundle on quickjs', terminal, asBundle('quickjs')],
  ['an app', hostProject, asApp],
])('in %s', (_, project, boot) => {
  test('each step that kill -9 left half-fired is recovered by its own policy', async () => {
    const shell = await project();
    const [ledger, together] = [new Ledger(shell.path('notes')), new Ledger(shell.path('together'))];
    const names = ['repeated', 'once', 'present', 'absent', 'flaky', 'nonsense', 'lastChance'];
    const doomed = await boot(shell);
    for (const name of names) ledger.hold(name);
    together.hold('once');
    const runIds = await Promise.all(names.map((name) => doomed.start('halfFired', ledger.folder, name)));
    const fanOut = await doomed.start('halfFiredTogether', together.folder);
    await Promise.all([...names.map((name) => ledger.reaches(name)), together.reaches('once', 5)]);
    await doomed.kill();
    for (const name of names) ledger.release(name);
    together.release('once');

    const host = await boot(shell);
    const outcomes: Record<string, unknown> = {};
    for (const [index, name] of names.entries()) {
      const result = await host.result(runIds[index]!);
      outcomes[name] = { result, ran: ledger.count(name), asked: ledger.count(`asked-${name}`) };
    }
    expect(outcomes).toEqual({
      repeated: { result: 'ran', ran: 2, asked: 0 },
      once: { result: DOUBT, ran: 1, asked: 0 },
      present: { result: 'found', ran: 1, asked: 1 },
      absent: { result: 'ran', ran: 2, asked: 1 },
      flaky: { result: 'found', ran: 1, asked: 2 },
      nonsense: { result: expect.stringContaining('must return { happened'), ran: 1, asked: 1 },
      lastChance: { result: 'found', ran: 1, asked: 0 },
    });
    // Both attempts, and the reconciler between them.
    const keys = ledger.entries.filter(({ name }) => name.endsWith('absent')).map((entry: any) => entry.key);
    expect(keys).toEqual(Array(3).fill(String(keys[0])));
    expect(await host.result(fanOut)).toEqual(Array(5).fill(DOUBT));
    expect(together.count('once')).toBe(5);
  });
});
