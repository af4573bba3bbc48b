// The files in deploy/, held to the code and put to their own tools. test/system/circle/deployed.test.ts runs them.
import { spawnSync } from 'node:child_process';
import { appendFileSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { parseAllDocuments, stringify } from 'yaml';
import { loadConfig, settingsOf, variableFor } from '../core/node/config.ts';
import { ERRORS } from '../core/node/errors.ts';
import manifest from '../package.json' with { type: 'json' };
import { configFile } from '../sdk/config.ts';
import { COMPOSE, DEPLOY } from './support/compose.ts';
import { namesUnder } from './support/manual.ts';
import { scratch } from './support/scratch.ts';
import { parseCommand } from './support/usage.ts';

const FILES = readdirSync(DEPLOY, { recursive: true, withFileTypes: true }).flatMap((each) =>
  each.isFile() ? [join(each.parentPath, each.name)] : [],
);
const read = (name: string) => readFileSync(join(DEPLOY, name), 'utf8');
const everything = FILES.map((file) => readFileSync(file, 'utf8')).join('\n');
const ROLES = readdirSync(join(DEPLOY, 'config')).map((name) => name.replace('.toml', ''));
const configOf = (role: string): Promise<any> =>
  loadConfig(configFile, { file: join(DEPLOY, 'config', `${role}.toml`), env: {} });

/** CI installs each of these tools. Elsewhere, a test is skipped for want of one. */
const lacks = (tool: string) => !process.env.CI && spawnSync('sh', ['-c', `command -v ${tool}`]).status !== 0;

function outputOf(tool: string, ...args: string[]) {
  const { status, stdout, stderr } = spawnSync(tool, args, { cwd: DEPLOY, encoding: 'utf8' });
  expect([status, stderr], stdout).toEqual([0, expect.not.stringMatching(/freehold/i)]);
  return stdout;
}

test.each(ROLES)(
  'the config for %s is valid, also with every comment that is a setting put in force',
  async (role) => {
    const file = join(scratch(), 'freehold.toml');
    writeFileSync(file, read(`config/${role}.toml`).replace(/^# (\w+ = )/gm, '$1'));
    for (const config of [await configOf(role), await loadConfig(configFile, { file, env: {} })])
      expect(config[role].port).toBeGreaterThan(0);
  },
);

test('every variable, metric and error code that is named exists', () => {
  const variables = [
    ...settingsOf(configFile).map(([key]) => variableFor(key)),
    'FREEHOLD_DATA',
    'FREEHOLD_CONFIG',
    'FREEHOLD_URL',
  ];
  expect(variables).toEqual(expect.arrayContaining(everything.match(/FREEHOLD_\w+/g)!));
  const metrics = everything.match(/freehold_\w+/g)!.map((name) => name.replace(/_bucket$/, ''));
  expect(namesUnder('Metric', 'docs/metrics.md')).toEqual(expect.arrayContaining(metrics));
  expect(Object.keys(ERRORS)).toEqual(
    expect.arrayContaining(read('monitoring/alerts.yaml').match(/\b[A-Z]+_[A-Z_]+/g)!),
  );
});

test('every command that is named exists, with its flags', () => {
  const unit = /^ExecStart=.* freehold (.*)/m.exec(read('systemd/freehold@.service'))![1]!;
  for (const role of ROLES) parseCommand(unit.replaceAll('%i', role).split(' '));
  for (const [name, { command }] of Object.entries<any>(COMPOSE.services))
    if (name !== 'found') parseCommand(command);
  const mentioned = [...everything.matchAll(/`freehold ([a-z ]+)`/g)].map(([, words]) => words!.split(' '));
  expect(mentioned.length).toBeGreaterThan(5);
  for (const words of mentioned)
    expect(() => parseCommand([...words, '--help'])).toThrow(`Usage: freehold ${words.join(' ')}`);
});

test('the image runs as no root', () => {
  expect(read('Dockerfile').match(/^USER .*/gm)).toEqual(['USER 10001:10001']);
});

test.skipIf(lacks('systemd-analyze'))('systemd takes the unit, and rates it as hardened', () => {
  outputOf('systemd-analyze', 'verify', 'systemd/freehold@.service');
  expect(
    outputOf('systemd-analyze', 'security', '--offline=true', '--threshold=20', 'systemd/freehold@.service'),
  ).toContain('OK');
});

test.skipIf(lacks('docker-compose'))('Compose takes its file', () => {
  expect(
    outputOf('docker-compose', '--profile', 'gateway', '-f', 'compose.yaml', 'config', '--services'),
  ).toContain('witness-3');
});

describe.skipIf(lacks('promtool'))('Prometheus', () => {
  test('fires each alert when it should, and only then', () => {
    expect(outputOf('promtool', 'test', 'rules', 'monitoring/alerts.test.yaml')).toContain('SUCCESS');
    const tested = read('monitoring/alerts.test.yaml').match(/(?<=alertname=")\w+/g);
    expect(tested).toEqual(read('monitoring/alerts.yaml').match(/(?<=alert: )\w+/g));
  });

  test("parses each of the dashboard's queries", () => {
    const queries = JSON.parse(read('monitoring/dashboard.json')).panels.flatMap(
      ({ targets = [] }) => targets,
    );
    const rules = queries.map(({ expr }: any, index: number) => ({
      record: `query_${index}`,
      expr: expr.replaceAll('$__rate_interval', '1m'),
    }));
    const file = join(scratch(), 'rules.yaml');
    writeFileSync(file, stringify({ groups: [{ name: 'dashboard', rules }] }));
    expect(outputOf('promtool', 'check', 'rules', file)).toContain(`${queries.length} rules found`);
  });
});

describe.skipIf(lacks('kubectl'))('what kustomize builds', () => {
  const built = (): any[] =>
    parseAllDocuments(outputOf('kubectl', 'kustomize', '.')).map((each) => each.toJS());

  test("fits Kubernetes' schemas, with no field that they do not have", () => {
    const load = createRequire(import.meta.url);
    const file = join(scratch(), 'objects.ts');
    for (const object of built()) {
      const model = load.resolve(`kubernetes-models/${object.apiVersion}/${object.kind}`);
      new (load(model)[object.kind])(object).validate();
      // The schemas allow any further field, and their types do not.
      appendFileSync(file, `(${JSON.stringify(object)}) satisfies import('${model}').I${object.kind};\n`);
    }
    outputOf(
      load.resolve('typescript/bin/tsc'),
      '--ignoreConfig',
      '--noEmit',
      '--skipLibCheck',
      '--module',
      'nodenext',
      file,
    );
  });

  test('runs this release, probes the ports of the configs, keeps its data, and lets one witness go at a time', async () => {
    const objects = built();
    const named = (kind: string, name: string) =>
      objects.find((each) => each.kind === kind && each.metadata.name === name);
    for (const { metadata, spec } of objects.filter(({ kind }) => kind === 'StatefulSet')) {
      const [{ args, image, ports, env, readinessProbe, volumeMounts }] = spec.template.spec.containers;
      const config = await configOf(metadata.name);
      expect([parseCommand(args), image]).toEqual([metadata.name, `freehold:${manifest.version}`]);
      expect(env).toContainEqual({ name: 'FREEHOLD_CONFIG', value: `/etc/freehold/${metadata.name}.toml` });
      expect(ports.map(({ containerPort }: any) => containerPort)).toEqual(
        [config[metadata.name].port, config.swarm.port].filter(Boolean),
      );
      expect(spec.template.spec.terminationGracePeriodSeconds).toBeGreaterThanOrEqual(
        config.executor.drain_seconds + 25,
      );
      if (metadata.name === 'bootstrap') continue;
      expect(readinessProbe.httpGet).toEqual({ path: '/readyz', port: 'http' });
      expect(volumeMounts).toContainEqual({
        name: spec.volumeClaimTemplates[0].metadata.name,
        mountPath: '/var/lib/freehold',
      });
    }
    const [budget, witnesses] = [
      named('PodDisruptionBudget', 'witness').spec,
      named('StatefulSet', 'witness').spec,
    ];
    expect(budget.selector).toEqual(witnesses.selector);
    expect(2 * (witnesses.replicas - budget.maxUnavailable)).toBeGreaterThan(witnesses.replicas);
  });
});
