import { writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { lacksNamespaces, site } from '../../support/netns.ts';
import { commandsOn, oneMachine, partsOf } from '../../support/reader.ts';
import { until } from '../../support/terminal.ts';

const APP = `import { approval } from 'freehold';
export async function buy(manager: string) {
  'use workflow';
  return (await approval({ grantedTo: [manager] })).outcome;
}`;

describe.skipIf(lacksNamespaces)('two organisations follow', { timeout: 400_000 }, () => {
  test('the page on sharing runs', async () => {
    const [form, amend, approve] = commandsOn('docs/parties.md', 3);
    const { desk } = oneMachine(site());
    const [boot, buyer, witness, supplier] = ['boot', 'buyer', 'witness', 'supplier'].map(desk);
    const [found, join] = partsOf(form);
    const [init, invite] = found!.split('\n');
    buyer!.env.FREEHOLD_SWARM_HOST = witness!.env.FREEHOLD_SWARM_HOST = '10.0.0.1';
    await boot!.type('freehold bootstrap --host 10.0.0.5');
    await buyer!.type(`${init}\nfreehold executor\nfreehold invite witness > ../witness/invite`);
    await witness!.type('freehold join @invite\nfreehold witness');
    await buyer!.type(`${invite}\ncp supplier.invite ../supplier\nmkdir app`);
    const [url] = /http:\S+/.exec(await supplier!.type(join!))!;

    writeFileSync(buyer!.path('app/buy.ts'), APP);
    const { key } = await buyer!.json('freehold key manager.key');
    await buyer!.type(`freehold deploy app\nRUN=$(freehold start buy '"${key}"')`);
    const [draft, ...cosign] = amend!.split('\n');
    await buyer!.type(`${draft}\ncp change.json ../supplier`);
    await supplier!.type(cosign.join('\n'));
    const { id } = await until(async () => (await buyer!.json('freehold inspect $RUN')).approvals[0]);
    Object.assign(buyer!.fills, { 'https://oslo.example': url, '3f9a1c07be52d864': id.slice(0, 16) });
    expect(await buyer!.type(`${approve}\nfreehold result $RUN`)).toContain('"granted"');
  });
});
