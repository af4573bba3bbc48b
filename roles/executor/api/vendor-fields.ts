import { X509Certificate } from 'node:crypto';
import { z } from 'zod';
import { parseOrigin } from '../../../core/node/network.ts';
import { MAX_CA_BYTES, MAX_URL_BYTES } from '../../../core/protocol/engagement.ts';

function isCertificate(text: string): boolean {
  try {
    return new X509Certificate(text).raw.length > 0 && !text.includes('PRIVATE KEY');
  } catch {
    return false;
  }
}

/** What a request to hire any vendor has. */
export const vendorFields = {
  name: z.string().regex(/^\w[\w.-]{0,63}$/, 'Use up to 64 letters, digits, dots and dashes'),
  url: z
    .string()
    .max(MAX_URL_BYTES / 2)
    .refine((text) => parseOrigin(text), 'Write it as https://HOST or http://HOST:PORT, with no path'),
  ca: z.string().max(MAX_CA_BYTES).refine(isCertificate, 'Give certificates in PEM, and no key').optional(),
};
