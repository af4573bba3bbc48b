import { runKeys } from '../../../core/keys/run-keys.ts';
import { checkpointCertificate } from '../../../core/protocol/checkpoint/certificate.ts';
import { bytes, type Infer, list, optional, struct, uint, versioned } from '../../../core/protocol/codec.ts';
import { MAX_PAYLOAD_BYTES, TAG_BYTES } from '../../../core/protocol/envelope.ts';
import { certifiedSuccession } from '../../../core/protocol/epoch.ts';
import { signedHead } from '../../../core/protocol/head.ts';
import { inclusion } from '../../../core/protocol/inclusion.ts';
import { signedHeader } from '../../../core/protocol/manifest.ts';
import { MAX_BLOCK_BYTES } from '../../../core/protocol/page.ts';
import { rosterChain } from '../../../core/protocol/roster.ts';
import { MAX_SHOWN_BYTES } from '../fold/payloads.ts';

export const MAX_PROVED_BLOCKS = 256;
const MAX_EPOCHS = 65_536;
const MAX_BLOBS = 4;

/** Some blocks of one core, as they are stored, and their place under a head that the core's key signed. */
const excerpt = struct({
  head: signedHead,
  start: uint,
  blocks: list(bytes(MAX_BLOCK_BYTES), MAX_PROVED_BLOCKS),
  inclusion,
});
export type Excerpt = Infer<typeof excerpt>;

/** All that leads from a circle's id to some blocks of one of its runs. */
export const proof = versioned(
  'proof',
  1,
  struct({
    rosters: rosterChain,
    signed: signedHeader,
    /** The closure chain. */
    past: list(certifiedSuccession, MAX_EPOCHS),
    /** Those that the indexer has. None of them extends anything. */
    keys: runKeys,
    /** For a run that is pruned, in the proof that asks for no blocks: what stands for the first of them. */
    base: optional(
      struct({
        certificate: checkpointCertificate,
        snapshot: bytes(MAX_PAYLOAD_BYTES),
        capsule: bytes(MAX_PAYLOAD_BYTES),
      }),
    ),
    excerpt: optional(excerpt),
    /** In the proof of one entry, the blobs that it names and that are small enough to be shown. */
    blobs: list(bytes(MAX_SHOWN_BYTES + TAG_BYTES), MAX_BLOBS),
  }),
);
export type Proof = Infer<typeof proof>;

/** Which blocks. With none of these, a proof ends with the closure chain. */
export interface ProofQuery {
  /** The block that holds this entry. */
  entry?: number | undefined;
  /** Blocks of this epoch's journal, or of a stream or a fenced history in it. */
  epoch?: number | undefined;
  stream?: string | undefined;
  fenced?: string | undefined;
  start?: number | undefined;
  limit?: number | undefined;
}
