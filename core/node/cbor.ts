// cbor-x obeys every tag that it knows. With those for packed and shared values, a few hundred bytes
// stand for gigabytes, so a message is first searched for tags that `encodeCbor` has no use for.
import { Encoder } from 'cbor-x';
import { bytes, decode, encode, versioned } from '../protocol/codec.ts';
import { MAX_PEER_MESSAGE_BYTES } from './peers.ts';

const [BYTES, TEXT, TAG] = [2, 3, 6];
/** Date, Error or RegExp, Set, Map, and the typed arrays. */
const isPlainTag = (tag: number): boolean => [1, 27, 258, 259].includes(tag) || (tag >= 64 && tag <= 87);

// Copies, so that a small payload does not keep a whole message alive.
const cbor = new Encoder({ useRecords: false, mapsAsObjects: true, copyBuffers: true });

export function encodeCbor(value: unknown): Uint8Array {
  return cbor.encode(value);
}

/** Undefined for a malformed message. What it decodes to is in proportion to its length. */
export function decodeCbor(message: Buffer): unknown {
  try {
    return hasOnlyPlainTags(message) ? cbor.decode(message) : undefined;
  } catch {
    return undefined;
  }
}

const versionedCbor = versioned('CBOR value', 1, bytes(MAX_PEER_MESSAGE_BYTES));

/** For a value that travels by itself, with nothing around it to give its format. */
export const encodeVersionedCbor = (value: unknown): Uint8Array => encode(versionedCbor, encodeCbor(value));
export const decodeVersionedCbor = (message: Uint8Array): unknown =>
  decodeCbor(Buffer.from(decode(versionedCbor, message)));

/** Walks the heads of the items, which needs no stack. Throws where the message is cut short. */
function hasOnlyPlainTags(message: Buffer): boolean {
  for (let at = 0; at < message.length;) {
    const head = message.readUInt8(at++);
    const major = head >> 5;
    let argument = head & 0x1f;
    if (argument >= 24 && argument <= 27) {
      const end = at + 2 ** (argument - 24);
      for (argument = 0; at < end; at++) argument = argument * 256 + message.readUInt8(at);
    }
    if (major === BYTES || major === TEXT) at += argument;
    // A tag on a tag would copy the same content once more for every two bytes.
    if (major === TAG && (!isPlainTag(argument) || message.readUInt8(at) >> 5 === TAG)) return false;
  }
  return true;
}
