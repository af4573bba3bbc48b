import { type Infer, struct } from '../codec.ts';
import { envelope } from '../envelope.ts';
import { hash32 } from '../hash.ts';
import { runId } from '../manifest.ts';

export const MAX_REMARK_BYTES = 2048;
export const REMARK_SALT_BYTES = 16;

/** Two headers for one run id are two runs here, so nothing signed for one counts for the other. */
export const runRef = struct({ runId, manifestHash: hash32 });
export type RunRef = Infer<typeof runRef>;

/**
 * A signer's reason. Its signature covers `digest`, which is of a salt and the text. An executor seals those two as
 * a payload of the run, since the signer has no key to it and witnesses must not read it.
 */
export const remark = struct({ digest: hash32, sealed: envelope(REMARK_SALT_BYTES + MAX_REMARK_BYTES) });
export type Remark = Infer<typeof remark>;
