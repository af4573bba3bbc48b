// The way to production, with a namespace for each machine. `sudo` and the package are stand-ins, and the unit's command is run as it stands.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { DEPLOY } from '../../support/compose.ts';
import { lacksNamespaces, site } from '../../support/netns.ts';
import { commandsOn, Desk } from '../../support/reader.ts';
import { parseCommand } from '../../support/usage.ts';

const UNIT = /^ExecStart=\S+ (.*)/m.exec(
  readFileSync(join(DEPLOY, 'systemd/freehold@.service'), 'utf8'),
)![1]!;
const [prepare, bootstrap, founder, witness, second, app, ...withContainers] = commandsOn(
  'docs/deployment.md',
  8,
);

describe.skipIf(lacksNamespaces)('an operator follows', { timeout: 400_000 }, () => {
  test('one role on each machine', async () => {
    const net = site();
    const machines = ['paris', 'oslo', 'w1', 'boot', 'laptop'].map((name) => net.machine(name));
    const [paris, oslo, w1, boot, laptop] = machines.map((machine) => {
      const desk = new Desk(net, machine, machine.name);
      for (const role of ['bootstrap', 'executor', 'witness']) {
        const variables = `$(cat /etc/freehold/${role}.env 2>/dev/null)`;
        desk.fills[`systemctl enable --now freehold@${role}`] = `${variables} ${UNIT.replaceAll('%i', role)}`;
      }
      Object.assign(desk.fills, {
        '$(npm root --global)/freehold/deploy': DEPLOY,
        'sudo -u freehold ': '',
        'sudo ': '',
        'systemd-sysusers ': 'systemd-sysusers --dry-run ',
        '-o freehold -g freehold ': '',
        '/etc/systemd/system/': '.',
        '/etc/freehold': desk.path('etc'),
        '/var/lib/freehold': desk.path('var'),
        '10.0.0.1': machines[0]!.address,
        '10.0.0.2': machines[1]!.address,
        '10.0.0.5': machines[3]!.address,
      });
      return desk;
    });
    for (const desk of [paris, oslo, w1, boot]) await desk!.type(prepare!);
    await boot!.type(bootstrap!);
    await paris!.type(`${founder}\ncp w1.invite ../w1\ncp oslo.invite ../oslo`);
    await w1!.type(witness!);
    await oslo!.type(second!);
    laptop!.fills['FREEHOLD_TOKEN=…'] = `FREEHOLD_TOKEN=${oslo!.output.trim()}`;
    expect(await laptop!.type(`freehold create shop\n${app}`)).toMatch(/oslo +executor.*ready[^]*wrun_/);
  });
});

test('the commands for Docker and Kubernetes, which no test can run, at least name commands of ours that exist', () => {
  const ours = withContainers
    .join('')
    .replace('${name%-*}', 'witness')
    .match(/(?<=exec .* freehold )[^>\n]+/g)!;
  expect(ours.map((line) => parseCommand(line.trim().split(' ')))).toEqual([
    'status',
    'hire',
    'dashboard',
    'invite',
  ]);
});
