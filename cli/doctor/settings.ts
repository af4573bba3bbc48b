// Whether a config that parses would also work.
import { X509Certificate } from 'node:crypto';
import { UNIT_MS } from '../../core/node/duration.ts';
import { messageOf } from '../../core/node/errors.ts';
import { readText } from '../../core/node/user-text.ts';
import type { GatewaySettings } from '../../roles/gateway/config.ts';
import { readKeyPair } from '../../roles/gateway/tls.ts';
import { type Finding, findingsOn, type Patient } from './finding.ts';

const { ok, warning, failed } = findingsOn('config');
const RENEW_WITHIN_DAYS = 14;
const MAX_FILE_BYTES = 16 * 1024 * 1024;

export const isLoopback = (host: string): boolean => /^(127\.|localhost$|::1$)/.test(host);

export async function checkSettings({ role, config, membership }: Patient): Promise<Finding[]> {
  const found: Finding[] = [];
  if (membership && membership.role !== role)
    found.push(
      failed(
        `The directory has joined its circle as ${membership.role}, not as ${role}.`,
        'Name that role, or another --data.',
      ),
    );
  if (!membership && (role === 'witness' || role === 'indexer'))
    found.push(
      failed(
        'The directory is in no circle.',
        `Ask a member for \`freehold invite ${role}\`, and run \`freehold join\`.`,
      ),
    );
  if (role === 'gateway') found.push(...(await checkGateway(config.gateway)));
  if (role === 'wake' && config.wake.customers_file)
    found.push(...(await mustRead('wake.customers_file', config.wake.customers_file)));
  if (['gateway', 'wake', 'blindpeer', 'relay'].includes(role) && config[role].port === 0)
    found.push(
      warning(
        `${role}.port is not set, so its URL may change.`,
        'Set it: those who use it keep the address.',
      ),
    );
  return found;
}

async function mustRead(key: string, file: string): Promise<Finding[]> {
  return readText(file, MAX_FILE_BYTES).then(
    () => [],
    (error: unknown) => [
      failed(`${key}: ${messageOf(error)}`, "Make the file, and let this node's user read it."),
    ],
  );
}

async function checkGateway({
  upstreams,
  revocations,
  tls_cert,
  tls_key,
  host,
}: GatewaySettings): Promise<Finding[]> {
  const found: Finding[] = [];
  if (Object.keys(upstreams).length === 0)
    found.push(warning('The gateway stands before no API.', 'Add a table [gateway.upstreams.NAME].'));
  for (const [name, { credential, ca }] of Object.entries(upstreams)) {
    if (credential?.env && !process.env[credential.env]?.trim())
      found.push(
        failed(
          `The credential of ${name} is in ${credential.env}, which is not set here.`,
          'Set it, or use `file = "…"`.',
        ),
      );
    if (credential?.file) found.push(...(await mustRead(`The credential of ${name}`, credential.file)));
    if (ca) found.push(...(await mustRead(`The CA of ${name}`, ca)));
  }
  if (revocations) found.push(...(await mustRead('gateway.revocations', revocations)));
  if (tls_cert && tls_key) found.push(await checkCertificate(tls_cert, tls_key));
  else if (!isLoopback(host))
    found.push(
      warning(
        'The gateway speaks plain HTTP beyond loopback.',
        'Set gateway.tls_cert and tls_key, or put TLS in front.',
      ),
    );
  return found;
}

async function checkCertificate(certFile: string, keyFile: string): Promise<Finding> {
  try {
    const { validTo } = new X509Certificate((await readKeyPair(certFile, keyFile)).cert);
    const leftMs = Date.parse(validTo) - Date.now();
    const renew = 'Renew it. The gateway takes the new one without a restart.';
    if (leftMs < 0) return failed(`Its certificate expired on ${validTo}.`, renew);
    const detail = `Its certificate is good until ${validTo}.`;
    return leftMs < RENEW_WITHIN_DAYS * UNIT_MS.d ? warning(detail, renew) : ok(detail);
  } catch (error) {
    return failed(messageOf(error), 'Name a certificate chain and its key, both in PEM.');
  }
}
