import { writeFileSync } from 'node:fs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { blocksOf } from '../../support/manual.ts';
import { MockApi } from '../../support/mock-api.ts';
import { lacksNamespaces, site } from '../../support/netns.ts';
import { commandsOn, oneMachine } from '../../support/reader.ts';
import { until } from '../../support/terminal.ts';

describe.skipIf(lacksNamespaces)('a vendor follows', { timeout: 400_000 }, () => {
  test('the page for a gateway', async () => {
    const [serve, grant, use, audit] = commandsOn('docs/gateway.md', 4);
    const { machine, desk: deskAt } = oneMachine(site());
    const [owner, caller] = [deskAt('owner'), deskAt('caller')];
    const api = new MockApi();
    api.takeOver(await machine.open('listen', '127.0.0.1', 9000));
    api.next(({ response }) => response.end('{"id":"ch_1"}'));
    onTestFinished(() => api.close());
    writeFileSync(owner.path('freehold.toml'), blocksOf('docs/gateway.md', 'toml')[0]!);
    const workflow = "export async function pay() {\n  'use workflow';\n  return charge(5);\n}\n";
    await caller.type('mkdir app');
    writeFileSync(caller.path('app/pay.ts'), blocksOf('docs/gateway.md', 'ts')[0] + workflow);
    owner.fills['sk_live_…'] = 'sk_live_0123456789';
    await Promise.all([owner.type(serve!), caller.type('freehold executor\nfreehold deploy app')]);

    owner.fills['did:freehold:…'] = (await caller.json('freehold status')).did;
    await owner.type(`${grant}\ncp billing.grant ../caller`);
    expect(await caller.type(`${use}\nfreehold result $(freehold start pay)`)).toContain('ch_1');
    expect(api.seen[0]!.headers.authorization).toBe('Bearer sk_live_0123456789');
    expect(await owner.type(audit!)).toContain('GRANTED');
  });

  test('the page for a wake service', async () => {
    const [serve, hire, bill] = commandsOn('docs/wake.md', 3);
    const desk = oneMachine(site()).desk('home');
    await desk.type(serve! + hire!);
    await until(async () => (await desk.json('freehold wakes --data shop')).services[0].delivered > 0);
    await desk.type(bill!);
    expect(await desk.json('freehold wake verify statement.json')).toMatchObject({
      valid: true,
      customers: [{ delivered: 1 }],
    });
  });

  test('the page for a relay', async () => {
    const desk = oneMachine(site()).desk('home');
    const [key] = /\w{64}/.exec(await desk.type(commandsOn('docs/network.md', 1)[0]!))!;
    writeFileSync(
      desk.path('freehold.toml'),
      `${blocksOf('docs/network.md', 'toml')[0]!.replace('KEY', key)}host = "10.0.0.1"`,
    );
    await desk.type('freehold bootstrap --host 10.0.0.5\nfreehold init --bootstrap 10.0.0.5:49737');
    expect(await desk.type('freehold doctor')).toContain(`The relay ${key.slice(0, 16)} answers`);
  });
});
