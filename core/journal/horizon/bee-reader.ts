// Reads a Hyperbee that somebody else wrote. The library's own reader trusts its blocks, and never returns from a node
// that is its own child, so a witness walks the tree itself. A test holds this to the library's format.
import { compareTimers, type Timer } from '../../protocol/timer.ts';
import { type Log, malformed, timerIn } from './bee-format.ts';

/** Nodes have at least four keys, so no honest tree comes near this. */
const MAX_DEPTH = 32;
const MAX_VARINT_BYTES = 7;

/** Up to `limit` timers after `after`, in order. It reads only the blocks on the way to them. */
export async function* timersIn(log: Log, after: Timer | null, limit: number): AsyncGenerator<Timer> {
  // A block has its entry as fields 2 and 3, and as field 1 the nodes that it wrote, root first.
  async function blockAt(index = Infinity): Promise<Uint8Array[][]> {
    if (index >= log.length) throw malformed('It points past its end.');
    return fieldsOf(await log.block(index));
  }
  async function timerAt(index: number | undefined): Promise<Timer> {
    const [, , key, value] = await blockAt(index);
    return timerIn(key?.[0], value?.[0]);
  }

  let nodes = 0;
  async function* walk(
    index: number | undefined,
    place = Infinity,
    depth: number,
    from: Timer | null,
  ): AsyncGenerator<Timer> {
    if (depth > MAX_DEPTH || ++nodes > MAX_DEPTH + limit) throw malformed('It is not a tree.');
    const [, written] = await blockAt(index);
    const node = written?.[0] && fieldsOf(written[0])[1]?.[place];
    if (!node) throw malformed('It points to a node that was never written.');
    // Keys are named by their blocks, and children by a block and a place in it.
    const [, packedKeys, packedChildren] = fieldsOf(node);
    const [keys, children] = [numbersIn(packedKeys?.[0]), numbersIn(packedChildren?.[0])];

    let first = 0;
    for (let end = from ? keys.length : 0; from && first < end;) {
      const middle = (first + end) >> 1;
      if (compareTimers(await timerAt(keys[middle]), from) <= 0) first = middle + 1;
      else end = middle;
    }
    for (let at = first; at <= keys.length; at++) {
      if (children.length > 0)
        yield* walk(children[2 * at], children[2 * at + 1], depth + 1, at === first ? from : null);
      if (at < keys.length) yield await timerAt(keys[at]);
    }
  }

  if (log.length < 2) return;
  let count = 0;
  for await (const timer of walk(log.length - 1, 0, 0, after)) {
    yield timer;
    if (++count >= limit) return;
  }
}

/** Protocol Buffers, of which Hyperbee uses only fields that have a length. By number, each with all its occurrences. */
function fieldsOf(message: Uint8Array): Uint8Array[][] {
  const fields: Uint8Array[][] = [];
  for (const cursor = { at: 0 }; cursor.at < message.length;) {
    const [tag, length] = [varint(message, cursor), varint(message, cursor)];
    if (tag % 8 !== 2 || tag >= 32 || cursor.at + length > message.length)
      throw malformed("A block is not Hyperbee's.");
    (fields[tag >> 3] ??= []).push(message.subarray(cursor.at, (cursor.at += length)));
  }
  return fields;
}

function numbersIn(packed: Uint8Array | undefined): number[] {
  const numbers = [];
  for (const cursor = { at: 0 }; packed && cursor.at < packed.length;) numbers.push(varint(packed, cursor));
  return numbers;
}

function varint(bytes: Uint8Array, cursor: { at: number }): number {
  for (let [value, place] = [0, 0]; place < MAX_VARINT_BYTES; place++) {
    const byte = bytes[cursor.at++];
    if (byte === undefined) break;
    value += (byte & 0x7f) * 128 ** place;
    if (byte < 0x80) return value;
  }
  throw malformed("A block is not Hyperbee's.");
}
