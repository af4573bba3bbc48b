// Encoded records inside JSON.
import { z } from 'zod';

export const base64 = z.base64().transform((text): Uint8Array => new Uint8Array(Buffer.from(text, 'base64')));
export const toBase64 = (bytes: Uint8Array): string => Buffer.from(bytes).toString('base64');
