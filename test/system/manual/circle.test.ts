// One circle, from its founding to its loss. Each test goes on from where the last one left it.
import { writeFileSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { blocksOf } from '../../support/manual.ts';
import { lacksNamespaces, sharedSite } from '../../support/netns.ts';
import { commandsOn, type Desk, oneMachine, partsOf } from '../../support/reader.ts';
import { until } from '../../support/terminal.ts';

describe.skipIf(lacksNamespaces)('an operator follows', { timeout: 400_000 }, () => {
  const net = sharedSite();
  let at: Record<'boot' | 'paris' | 'w1' | 'w2' | 'w4' | 'ix' | 'vault' | 'heir', Desk>;
  const ready = (...names: string[]) =>
    until(async () => {
      const { members } = await at.paris.json('freehold status');
      const witnesses = members.filter(
        ({ role, ready, change }: any) => role === 'witness' && ready && !change,
      );
      return (
        witnesses.map(({ name }: any) => name).join() === names.join() &&
        !members.some(({ change }: any) => change)
      );
    }, 500);

  beforeAll(() => {
    const { desk } = oneMachine(net);
    at = Object.fromEntries(
      'boot paris w1 w2 w4 ix vault heir'.split(' ').map((name) => [name, desk(name)]),
    ) as never;
  });

  test('forming a circle', async () => {
    const [bootstrap, found, join, status] = partsOf(commandsOn('docs/circles.md', 1)[0]);
    await at.boot.type(bootstrap!);
    at.paris.env.FREEHOLD_EXECUTOR_PORT = '7233';
    at.paris.env.FREEHOLD_EXECUTOR_HOST = '0.0.0.0';
    await at.paris.type(`${found}\ncp w1.invite ../w1`);
    expect(await at.w1.type(`${join}\n${status}`)).toMatch(/paris +executor/);
    await ready('w1');
  });

  test('the page for a witness', async () => {
    await at.paris.type('freehold invite witness > ../w2/w2.invite');
    const [join, look] = commandsOn('docs/witness.md', 2);
    await at.w2.type(join!);
    await ready('w1', 'w2');
    expect(await at.w2.type(look!)).toContain('Failed: 0');
  });

  test('finding a fault', async () => {
    at.paris.env.FREEHOLD_SWARM_HOST = '10.0.0.1';
    expect(await at.paris.type(commandsOn('docs/operations.md', 1)[0]!)).toContain(
      'http://10.0.0.1:7233 answers',
    );
  });

  test('replacing a witness', async () => {
    const [invite, join] = partsOf(commandsOn('docs/members.md', 1)[0]);
    await at.paris.type(`${invite}\ncp w4.invite ../w4`);
    await at.w4.type(join!);
    await ready('w2', 'w4');
    await expect(at.w1.server.ended).resolves.toMatchObject({
      stderr: expect.stringContaining('removed from its circle'),
    });
  });

  test('the page for an indexer', async () => {
    const [add, serveOwn, find, replay] = commandsOn('docs/indexer.md', 4);
    const [invite, join] = partsOf(add);
    await at.paris.type(`${invite}\ncp ix.invite ../ix`);
    const [token] = /(?<=token=)\w+/.exec(await at.ix.type(join!))!;
    Object.assign(at.heir.fills, {
      'FREEHOLD_TOKEN=…': `FREEHOLD_TOKEN=${token}`,
      'https://indexer.example': 'http://127.0.0.1:7234',
    });
    await at.heir.type(serveOwn!);
    await at.heir.stop();
    await at.paris.type(`cp -r examples/order app
freehold deploy app
RUN=$(freehold start order '{"id":"A-1","items":["tea"]}')
freehold hook approve:A-1 '{"approved":false}'
freehold result $RUN
freehold export $RUN old.freehold --with-payloads`);
    expect(await at.paris.type(find! + replay!)).toContain('No runs');
  });

  test('receipts, attestations and erasure', async () => {
    const [receipt, attest] = commandsOn('docs/history.md', 2);
    await at.paris.type(receipt!);
    at.paris.fills.$LOG_KEY = "$(freehold attest list --json | node -p 'JSON.parse(fs.readFileSync(0)).log')";
    await at.paris.type(`${attest}\nfreehold seal customer-17 '"Storgata 1"'`);
    await at.paris.type(commandsOn('docs/erasure.md', 1)[0]!);
    expect(await at.paris.json('freehold erase customer-17 --status')).toMatchObject({ erased: true });
  });

  test('selling custody, and hiring it', async () => {
    const [serve, hire, list, bill, settle] = commandsOn('docs/custodian.md', 5);
    writeFileSync(at.vault.path('freehold.toml'), blocksOf('docs/custodian.md', 'toml')[0]!);
    await at.vault.type(serve!);
    await at.paris.type(hire!);
    expect(await at.vault.type(list! + bill! + settle!)).toContain('EUR');

    at.paris.fills['https://vault.example'] = at.heir.fills['https://vault.example'] =
      'http://127.0.0.1:7250';
    at.paris.fills['83565560c2cf842e'] = (await at.vault.json('freehold custody offer --data vault')).id;
    expect(await at.paris.type(commandsOn('docs/custody.md', 1)[0]!)).toContain('pass');
  });

  test('recovery', async () => {
    const [node, keys, circle] = commandsOn('docs/recovery.md', 3);
    Object.assign(at.paris.fills, { '/var/lib/freehold-new': 'restored', '/var/lib/freehold': '.freehold' });
    await at.paris.type(`${node}\n${keys}\ncp keys.json ../heir`);
    await Promise.all([at.paris, at.w2, at.w4].map(({ server }) => server.kill()));
    await at.heir.type(circle!);
    expect(await at.heir.type(`freehold result ${at.paris.env.RUN} --data heir`)).toContain('refunded');
  });
});
