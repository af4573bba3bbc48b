// A checkpoint's snapshot and capsule as they are stored: sealed for whoever may read the run's structure. The nonce
// follows from the content, so every cosigner derives the same bytes. Payloads in them stay under their own keys.
import crypto from 'hypercore-crypto';
import type { BlobStore } from '../blobs/blob-store.ts';
import { infohashOf } from '../blobs/infohash.ts';
import { encrypt, NONCE_BYTES, unbox } from '../keys/cipher.ts';
import type { RunKeys } from '../keys/run-keys.ts';
import { FreeholdError } from '../node/errors.ts';
import { joinBytes, sameBytes, toHex, toUtf8 } from '../protocol/bytes.ts';
import { buildCapsule, capsule, CAPSULE_VERSION, expandCapsule } from '../protocol/checkpoint/capsule.ts';
import {
  type Checkpoint,
  checkpointIn,
  type FinalCheckpoint,
  inventory,
  isEnclosed,
  type Part,
  partsOf,
} from '../protocol/checkpoint/certificate.ts';
import { hashSummary, summarise } from '../protocol/checkpoint/receipt.ts';
import { hashIntents, snapshot, type Snapshot, takeSnapshot } from '../protocol/checkpoint/snapshot.ts';
import { decode, encode, sorted } from '../protocol/codec.ts';
import type { Entry } from '../protocol/entry.ts';
import { MAX_PAYLOAD_BYTES } from '../protocol/envelope.ts';
import type { EpochId } from '../protocol/epoch.ts';
import { digest, keyedDigest } from '../protocol/hash.ts';
import { ProtocolError } from '../protocol/protocol-error.ts';
import { Transcript } from '../protocol/transcript.ts';
import { blobsOf } from './blob-names.ts';

export type PartName = 'snapshot' | 'capsule' | 'inventory';
export type PartBytes = Record<PartName, Uint8Array>;
type Blobs = Pick<BlobStore, 'get'>;

const PART_NAMES: PartName[] = ['snapshot', 'capsule', 'inventory'];

/** Where a prefix ends. */
export type Place = Pick<Checkpoint, 'epoch' | 'head' | 'roots'>;

export interface Derived {
  checkpoint: Checkpoint;
  bytes: PartBytes;
}

function keyFor({ runId, epoch }: EpochId, keys: RunKeys): Uint8Array {
  const structure = keys[epoch]?.structure;
  if (!structure) throw new FreeholdError('KEY_UNAVAILABLE', `The keys of ${runId} are not on this node.`);
  return digest('checkpoint key', structure);
}

function sealPart(plain: Uint8Array, key: Uint8Array, name: PartName): Uint8Array {
  const nonce = keyedDigest('checkpoint nonce', key, crypto.hash([plain])).subarray(0, NONCE_BYTES);
  return joinBytes(nonce, encrypt(plain, { key, nonce, context: toUtf8(name) }));
}

/** The second and third duties of a cosigner. `entries` is the whole prefix, and `transcript` its fold. */
export function deriveCheckpoint(
  entries: Entry[],
  transcript: Transcript,
  place: Place,
  keys: RunKeys,
): Derived {
  const key = keyFor(place.epoch, keys);
  const taken = takeSnapshot(entries, transcript.snapshot());
  const built = buildCapsule(entries, taken);
  const named = expandCapsule(built, taken).flatMap(({ op }) => blobsOf(op));
  const distinct = new Map(named.map((infohash) => [toHex(infohash), infohash]));
  const bytes = {
    snapshot: sealPart(encode(snapshot, taken), key, 'snapshot'),
    capsule: sealPart(encode(capsule, built), key, 'capsule'),
    inventory: encode(
      inventory,
      sorted(distinct.values(), (infohash) => infohash),
    ),
  };
  const partOf = (name: PartName): Part => {
    const { length: size } = bytes[name];
    if (size <= MAX_PAYLOAD_BYTES) return { infohash: infohashOf(bytes[name]), size };
    throw new FreeholdError('LIMIT_EXCEEDED', `A ${name} may have at most ${MAX_PAYLOAD_BYTES} bytes.`);
  };
  const checkpoint: Checkpoint = {
    ...place,
    position: taken.position,
    isEnd: taken.state.result !== null,
    contract: taken.state.contract,
    stateHash: transcript.hash(),
    intentsHash: hashIntents(taken),
    summaryHash: hashSummary(summarise(taken)),
    capsuleVersion: CAPSULE_VERSION,
    snapshot: partOf('snapshot'),
    capsule: partOf('capsule'),
    inventory: partOf('inventory'),
  };
  return { checkpoint, bytes };
}

export const enclosedOf = ({ checkpoint, bytes }: Derived): Uint8Array[] =>
  PART_NAMES.filter((name) => isEnclosed(checkpoint[name])).map((name) => bytes[name]);

export const blobPartsOf = ({ checkpoint, bytes }: Derived): Uint8Array[] =>
  PART_NAMES.filter((name) => !isEnclosed(checkpoint[name])).map((name) => bytes[name]);

export function assertPart(content: Uint8Array | undefined, { infohash, size }: Part): Uint8Array {
  if (content?.length === size && size > 0 && sameBytes(infohashOf(content), infohash)) return content;
  throw new ProtocolError('PROOF_INVALID', 'A part of the checkpoint is not the one that was cosigned.');
}

export function verifyEnclosed(final: FinalCheckpoint): void {
  const parts = partsOf(checkpointIn(final)).filter(isEnclosed);
  if (parts.length !== final.enclosed.length)
    throw new ProtocolError('PROOF_INVALID', 'The checkpoint does not enclose its small parts.');
  parts.forEach((part, at) => assertPart(final.enclosed[at], part));
}

/** For a checkpoint whose enclosed parts have been verified. */
export async function readPart(final: FinalCheckpoint, name: PartName, blobs: Blobs): Promise<Uint8Array> {
  const checkpoint = checkpointIn(final);
  const at = PART_NAMES.filter((each) => isEnclosed(checkpoint[each])).indexOf(name);
  return final.enclosed[at] ?? blobs.get(checkpoint[name].infohash);
}

/** Every blob that a holder of the checkpoint keeps: those of its parts, and those that they name. */
export function blobsUnder(checkpoint: Checkpoint, inventoryBytes: Uint8Array): Uint8Array[] {
  const parts = partsOf(checkpoint).flatMap((part) => (isEnclosed(part) ? [] : [part.infohash]));
  return [...parts, ...decode(inventory, inventoryBytes)];
}

export function openSnapshot(checkpoint: Checkpoint, sealed: Uint8Array, keys: RunKeys): Snapshot {
  const opened = decode(snapshot, unbox(sealed, keyFor(checkpoint.epoch, keys), toUtf8('snapshot')));
  const isNamed =
    opened.position === checkpoint.position &&
    sameBytes(new Transcript(opened.state).hash(), checkpoint.stateHash) &&
    sameBytes(hashIntents(opened), checkpoint.intentsHash);
  if (isNamed) return opened;
  throw new ProtocolError('TRANSCRIPT_DIVERGED', 'The snapshot is not of the state that was cosigned.');
}

/** The entries that a checkpoint stands for, and the state after them. */
export interface Opened {
  checkpoint: Checkpoint;
  snapshot: Snapshot;
  entries: Entry[];
}

export function openParts(
  checkpoint: Checkpoint,
  bytes: Omit<PartBytes, 'inventory'>,
  keys: RunKeys,
): Opened {
  const taken = openSnapshot(checkpoint, bytes.snapshot, keys);
  const built = decode(capsule, unbox(bytes.capsule, keyFor(checkpoint.epoch, keys), toUtf8('capsule')));
  return { checkpoint, snapshot: taken, entries: expandCapsule(built, taken) };
}

export async function openCheckpoint(final: FinalCheckpoint, keys: RunKeys, blobs: Blobs): Promise<Opened> {
  const [taken, built] = await Promise.all([
    readPart(final, 'snapshot', blobs),
    readPart(final, 'capsule', blobs),
  ]);
  return openParts(checkpointIn(final), { snapshot: taken, capsule: built }, keys);
}
