import { X509Certificate } from 'node:crypto';
import { createSecureContext, type Server } from 'node:tls';
import { FreeholdError, messageOf } from '../../core/node/errors.ts';
import { readText } from '../../core/node/user-text.ts';
import { watchFiles, type Watching } from './watched-file.ts';

const MAX_PEM_BYTES = 1024 * 1024;

/** Returns only the certificates of a PEM file, which may hold a private key as well. */
export async function readCertificates(path: string): Promise<string> {
  const pattern = /-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g;
  const found = (await readText(path, MAX_PEM_BYTES)).match(pattern) ?? [''];
  try {
    return found.map((pem) => new X509Certificate(pem).toString()).join('');
  } catch {
    throw new FreeholdError('CONFIG_INVALID', `${path} holds no certificate in PEM form, or a damaged one.`);
  }
}

export async function readKeyPair(certPath: string, keyPath: string): Promise<{ cert: string; key: string }> {
  const pair = { cert: await readCertificates(certPath), key: await readText(keyPath, MAX_PEM_BYTES) };
  try {
    createSecureContext(pair);
    return pair;
  } catch (error) {
    throw new FreeholdError(
      'CONFIG_INVALID',
      `${keyPath} is not the key of ${certPath}: ${messageOf(error)}.`,
    );
  }
}

/** New connections get a renewed certificate without a restart. */
export async function keepCertificateFresh(
  server: Server,
  certPath: string,
  keyPath: string,
  watching: Watching,
): Promise<void> {
  await watchFiles([certPath, keyPath], watching, async () =>
    server.setSecureContext(await readKeyPair(certPath, keyPath)),
  );
}
