import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { readMembership } from '../../core/keys/membership.ts';
import { CONFIG_FILE, fileAmong } from '../../core/node/config.ts';
import { CLUSTER_FILE, dataPath, isOwned } from '../../core/node/data-directory.ts';
import { FreeholdError, messageOf } from '../../core/node/errors.ts';
import { configFor } from '../commands/serve.ts';
import { type CommonOptions, print, table } from '../output.ts';
import { checkCircle } from './circle.ts';
import { checkClocks } from './clocks.ts';
import { type Finding, findingsOn, type Patient, type PatientRole } from './finding.ts';
import { checkPeer, checkPort, checkSwarm, checkUpstreams } from './network.ts';
import { checkSettings } from './settings.ts';
import { checkDisk, checkKeys } from './storage.ts';

type Options = CommonOptions & { config?: string; peer?: string[] };

/** What only a vendor of each kind keeps in its directory. */
const TRACES = { gateway: 'audit', wake: 'receipts', blindpeer: 'vaults' } as const;

/** It changes nothing, and may run beside the node. Exits 1 if a check fails. */
export async function doctor(named: PatientRole | undefined, options: Options): Promise<void> {
  const data = dataPath(options.data, process.env);
  if (existsSync(join(data, CLUSTER_FILE)))
    throw new FreeholdError(
      'USAGE',
      `${data} holds a cluster. Name one member, as with --data ${join(data, 'executor-1')}.`,
    );
  const findings: Finding[] = [];
  const failing =
    (check: Finding['check'], fix: string) =>
    (error: unknown): undefined =>
      void findings.push(findingsOn(check).failed(messageOf(error), fix));

  const membership = await readMembership(data).catch(
    failing('keys', 'If there is no backup, replace the member with `freehold member replace`.'),
  );
  const traced = Object.entries(TRACES).find(([, name]) => existsSync(join(data, name)))?.[0] as
    PatientRole | undefined;
  const role = named ?? membership?.role ?? traced ?? 'executor';
  const config = await configFor(role, { config: options.config }).catch(
    failing('config', 'Mend that, and run this again for the other checks.'),
  );
  if (config) {
    const file = fileAmong({ file: options.config, search: [CONFIG_FILE], env: process.env });
    findings.push(
      findingsOn('config').ok(file ? `${file} is valid.` : 'There is no config file, so the defaults apply.'),
    );
    findings.push(
      ...(await examine({ role, data, config, membership, isRunning: isOwned(data) }, options.peer ?? [])),
    );
  }

  const count = (verdict: Finding['verdict']): number =>
    findings.filter((each) => each.verdict === verdict).length;
  if (count('failed') > 0) process.exitCode = 1;
  print(options, { healthy: count('failed') === 0, role, data, findings }, () => [
    `The ${role} on ${data}:`,
    '',
    ...table(findings.flatMap(rowsOf)),
    '',
    `Failed: ${count('failed')}. Warnings: ${count('warning')}.`,
  ]);
}

function rowsOf({ check, verdict, detail, fix }: Finding): string[][] {
  const lines = [...detail.split('\n'), ...(fix ? [`-> ${fix}`] : [])];
  return lines.map((line, index) => (index === 0 ? [verdict, check, line] : ['', '', line]));
}

async function examine(patient: Patient, urls: string[]): Promise<Finding[]> {
  const peers = await Promise.all(urls.map((url) => checkPeer(patient, url)));
  // By itself, since the others would slow it.
  const disk = await checkDisk(patient);
  const [settings, keys, circle, ...network] = await Promise.all([
    checkSettings(patient),
    checkKeys(patient),
    checkCircle(patient),
    checkPort(patient),
    checkSwarm(patient),
    checkUpstreams(patient),
  ]);
  const ahead = peers.flatMap(({ aheadMs }, index): [string, number][] =>
    aheadMs === undefined ? [] : [[urls[index] ?? '', aheadMs]],
  );
  const clocks = await checkClocks(patient, [...circle.ahead, ...ahead]);
  return [
    ...settings,
    ...keys,
    ...disk,
    ...clocks,
    ...network.flat(),
    ...peers.map(({ finding }) => finding),
    ...circle.findings,
  ];
}
