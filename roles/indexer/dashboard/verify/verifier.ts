// Loaded when Verify is first pressed, since it is most of the page's code.
import { base64 } from '@scure/base';
import { Decompress } from 'fzstd';
import { fromUtf8, joinBytes } from '../../../../core/protocol/bytes.ts';
import { MAX_INFLATED_BYTES } from '../../fold/payloads.ts';
import { anchorIn } from '../../proof/check.ts';
import { type Checked, type Means, Refuted, verifyView, type View } from '../../proof/verify-view.ts';
import { ask, runPath } from '../api.ts';

const PREFIX_BYTES = 4;

export type Outcome = { type: 'verified'; checked: Checked } | { type: 'refuted'; reason: string };

async function inflate(serialised: Uint8Array): Promise<Uint8Array> {
  const format = fromUtf8(serialised.subarray(0, PREFIX_BYTES));
  const packed = serialised.slice(PREFIX_BYTES);
  const parts: Uint8Array[] = [];
  let size = 0;
  const take = (part: Uint8Array): void => {
    if ((size += part.length) > MAX_INFLATED_BYTES) throw new RangeError('The value is too large to show.');
    parts.push(part.slice());
  };
  if (format === 'zstd') new Decompress(take).push(packed, true);
  else if (format !== 'gzip') return serialised;
  else
    await new Blob([packed])
      .stream()
      .pipeThrough(new DecompressionStream('gzip'))
      .pipeTo(new WritableStream({ write: take }));
  return joinBytes(...parts);
}

/** Throws if a proof cannot be fetched, which settles nothing. */
export async function verify(views: View[], circleKey: string): Promise<Outcome> {
  const anchor = anchorIn(circleKey);
  if (!anchor)
    throw new Error('A circle key is 64 hexadecimal digits, or the DID that `freehold status` prints.');
  const means: Means = {
    anchor,
    inflate,
    fetchProof: async (runId, query) =>
      base64.decode((await ask<{ proof: string }>(runPath(runId, '/proof'), { ...query })).proof),
  };
  const checked: Checked = { runs: 0, closures: 0, entries: 0, payloads: 0, chunks: 0, fenced: 0 };
  try {
    for (const view of views) {
      const counts = await verifyView(view, means);
      for (const kind of Object.keys(checked) as (keyof Checked)[]) checked[kind] += counts[kind];
    }
  } catch (error) {
    if (error instanceof Refuted) return { type: 'refuted', reason: error.message };
    throw error;
  }
  return { type: 'verified', checked };
}
