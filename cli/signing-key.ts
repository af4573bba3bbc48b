// A person's key. It belongs to no node, so no executor can sign for its holder.
import { existsSync } from 'node:fs';
import { z } from 'zod';
import { KEY_BYTES, randomBytes } from '../core/keys/cipher.ts';
import { FreeholdError } from '../core/node/errors.ts';
import { fromHex, toHex } from '../core/protocol/bytes.ts';
import { type KeyPair, keyPairFromSeed } from '../core/protocol/signature.ts';
import { readDocument, saveDocument } from './documents.ts';

const KIND = 'freehold key';
const keyFile = z.object({ secret: z.string().regex(/^[0-9a-f]{64}$/) });

export async function readKey(file = process.env.FREEHOLD_KEY): Promise<KeyPair> {
  if (!file)
    throw new FreeholdError(
      'USAGE',
      'Name your key with --key or FREEHOLD_KEY. `freehold key FILE` makes one.',
    );
  const invalid = new FreeholdError(
    'USAGE',
    `${file} is not what \`freehold key\` writes, or it is damaged.`,
  );
  return keyPairFromSeed(fromHex((await readDocument(file, KIND, keyFile, invalid)).secret));
}

export async function keyAt(file: string): Promise<{ keyPair: KeyPair; isNew: boolean }> {
  const isNew = !existsSync(file);
  if (isNew) await saveDocument(file, KIND, { secret: toHex(randomBytes(KEY_BYTES)) });
  return { keyPair: await readKey(file), isNew };
}
