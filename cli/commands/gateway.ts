import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { NODE_SECRET, nodeKeysOf } from '../../core/keys/identity.ts';
import { readSecret } from '../../core/node/data-directory.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { AUDIT_FOLDER, type AuditRecord } from '../../roles/gateway/audit/format.ts';
import { readAuditLog } from '../../roles/gateway/audit/reader.ts';
import { gatewayDirectory } from '../vendor-address.ts';
import { type CommonOptions, print, table } from '../output.ts';
import { configFor, serve, type ServeOptions } from './serve.ts';

export async function gateway(options: ServeOptions): Promise<void> {
  const config = await configFor('gateway', options, { runsGateway: true });
  const { start } = await import('../../roles/gateway/index.ts');
  const upstreams =
    Object.keys(config.gateway.upstreams).join(', ') || 'none; add [gateway.upstreams.NAME] to the config';
  await serve('gateway', config, options, async (node) => ({
    ...(await start(node, config)),
    describe: () => [['Upstreams', upstreams]],
  }));
}

type LogOptions = CommonOptions & {
  run?: string;
  decision?: string;
  limit: number;
  signer?: string;
  head?: string;
};

export async function log(options: LogOptions): Promise<void> {
  const data = gatewayDirectory(options);
  const folder = join(data, AUDIT_FOLDER);
  if (!existsSync(folder))
    throw new FreeholdError('USAGE', `${data} has no audit log. Name a gateway's directory with --data.`);
  const hasKey = existsSync(join(data, 'keys', NODE_SECRET));
  const signer =
    options.signer ??
    (hasKey ? toHex(nodeKeysOf(await readSecret(data, NODE_SECRET)).keyPair.publicKey) : undefined);
  const isWanted = ({ runId, decision }: AuditRecord): boolean =>
    runId === (options.run ?? runId) && decision === (options.decision ?? decision);
  const report = await readAuditLog(folder, { ...options, signer, isWanted });

  const rows = report.records.map((record) => [
    record.at,
    record.decision,
    record.count ? `${record.reason} (${record.count})` : record.reason,
    record.runId ? `${record.runId} ${record.epoch}` : '',
    record.grant ?? '',
    [record.upstream, record.method, record.path].filter(Boolean).join(' '),
  ]);
  print(options, report, () =>
    report.end === 0
      ? ['The log has no records yet.']
      : [
          ...table([['TIME', 'DECISION', 'REASON', 'RUN AND EPOCH', 'GRANT', 'REQUEST'], ...rows]),
          '',
          `Records ${report.first} to ${report.end - 1} are as ${report.signer} signed them.`,
          `The head is ${report.head}.`,
        ],
  );
}
