// Reads from a core, and the reaches into Hypercore's formats that working without a store needs.
import Hypercore from 'hypercore';
import crypto from 'hypercore-crypto';
import { codeOf, FreeholdError } from '../node/errors.ts';
import { toHex } from '../protocol/bytes.ts';
import type { SignedHead } from '../protocol/head.ts';
import type { KeyPair } from '../protocol/signature.ts';
import type { Subtree } from '../protocol/tree.ts';

export const BLOCK_DEADLINE_MS = 5000;
const READ_AHEAD_BLOCKS = 32;
// A one-signer core stores: one signature, signer 0, the 64 bytes, and two bytes for no patch.
const SIGNATURE_RANGE = [2, 66] as const;

/** Yields the blocks in [start, end): decrypted, or with `raw` as they are stored and hashed. */
export async function* readBlocks(
  core: Hypercore,
  start: number,
  end: number,
  raw = false,
): AsyncGenerator<Uint8Array> {
  for (let from = start; from < end; from += READ_AHEAD_BLOCKS) {
    const length = Math.min(READ_AHEAD_BLOCKS, end - from);
    yield* await Promise.all(Array.from({ length }, (_, offset) => readBlock(core, from + offset, raw)));
  }
}

async function readBlock(core: Hypercore, index: number, raw: boolean): Promise<Uint8Array> {
  try {
    return await core.get(index, { timeout: BLOCK_DEADLINE_MS, raw });
  } catch (cause) {
    if (codeOf(cause) !== 'REQUEST_TIMEOUT') throw cause;
    const block = `Block ${index} of core ${toHex(core.key).slice(0, 16)}`;
    throw new FreeholdError('BLOCK_UNAVAILABLE', `${block} is not on this disk or on any connected peer.`);
  }
}

export interface Appended {
  /** As they are stored and hashed. */
  raw: Uint8Array[];
  head: SignedHead;
}

/** Appends, and returns what would otherwise be read back and signed a second time. */
export async function appendBlocks(
  core: Hypercore,
  blocks: Uint8Array[],
  keyPair: KeyPair,
): Promise<Appended> {
  let appended: Appended | undefined;
  const postappend = (raw: Uint8Array[]): void => {
    const { fork, length, signature: stored } = core.state;
    const signature = stored.subarray(...SIGNATURE_RANGE);
    appended = {
      raw,
      head: { signer: keyPair.publicKey, fork, length, treeHash: core.state.hash(), signature },
    };
  };
  await core.append(blocks, { keyPair, postappend });
  return appended as Appended;
}

/** The head at the core's present length, or null for an empty core. Older signatures are not kept. */
export async function readHead(core: Hypercore): Promise<SignedHead | null> {
  const signer = core.manifest?.signers[0]?.publicKey;
  if (!signer || core.length === 0) return null;
  const { fork, upgrade } = await core.proof({ upgrade: { start: 0, length: core.length } });
  if (upgrade.additionalNodes.length > 0) return readHead(core);
  const signature = upgrade.signature.subarray(...SIGNATURE_RANGE);
  return { signer, fork, length: upgrade.length, treeHash: crypto.tree(upgrade.nodes), signature };
}

/** The subtree of `width` blocks from `first`, in one read. */
export async function readSubtree(core: Hypercore, first: number, width: number): Promise<Subtree> {
  const { size, hash } = (await core.proof({ hash: { index: 2 * first + width - 1, nodes: 0 } })).hash
    .nodes[0] as Subtree;
  return { size, hash };
}

/** Undoes the block encryption of a raw block. A wrong key gives noise, not an error. */
export function decryptBlock(
  coreKey: Uint8Array,
  structureKey: Uint8Array,
  index: number,
  raw: Uint8Array,
): Uint8Array {
  const { DefaultEncryption } = Hypercore;
  const block = Buffer.from(raw);
  if (block.length >= DefaultEncryption.PADDING) {
    DefaultEncryption.decrypt(index, block, Hypercore.blockEncryptionKey(coreKey, structureKey));
  }
  return block.subarray(DefaultEncryption.PADDING);
}
