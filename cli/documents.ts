// The small JSON files that people keep and pass to each other: keys, drafts to co-sign, receipts and proofs.
import { z } from 'zod';
import { FreeholdError } from '../core/node/errors.ts';
import { MAX_PASTED_BYTES, parseJson, readText } from '../core/node/user-text.ts';
import { assertReplaceable, saveAs } from './save.ts';

const FORMAT = 1;

export const formatDocument = (kind: string, fields: object): string =>
  `${JSON.stringify({ format: FORMAT, kind, ...fields }, null, 2)}\n`;

export async function saveDocument(file: string, kind: string, fields: object): Promise<void> {
  await assertReplaceable(file);
  await saveAs(file, formatDocument(kind, fields));
}

/** Throws `invalid` for whatever is readable, and not such a document. */
export async function readDocument<S extends z.ZodType>(
  file: string,
  kind: string,
  schema: S,
  invalid: FreeholdError,
  maxBytes = MAX_PASTED_BYTES,
): Promise<z.infer<S>> {
  const shown = await readText(file, maxBytes)
    .then((text) => parseJson(text, file))
    .catch((error: unknown) =>
      Promise.reject(FreeholdError.from(error).code === 'FILE_UNREADABLE' ? (error as Error) : invalid),
    );
  const { data: head } = z.object({ format: z.int(), kind: z.literal(kind) }).safeParse(shown);
  if (head && head.format !== FORMAT)
    throw new FreeholdError(
      'FORMAT_UNSUPPORTED',
      `${file} has format ${head.format}, and this release reads format ${FORMAT}.`,
    );
  const parsed = schema.safeParse(shown);
  if (head && parsed.success) return parsed.data;
  throw invalid;
}
