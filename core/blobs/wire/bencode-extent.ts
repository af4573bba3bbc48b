const MAX_DEPTH = 16;
const [DICTIONARY, LIST, END] = ['d', 'l', 'e'].map((char) => char.charCodeAt(0));

/**
 * The length of the bencoded value that `bytes` begin with, or undefined if there is none. Whatever a peer
 * sends passes this before the `bencode` package sees it: that one loops for ever on a negative length.
 */
export function bencodeExtent(bytes: Uint8Array): number | undefined {
  const text = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString('latin1');
  const scalar = /i-?\d{1,20}e|(\d{1,9}):/y;
  // For each open container: whether it is a dictionary, and how many items it has so far.
  const open: { isDictionary: boolean; items: number }[] = [];
  let at = 0;
  do {
    const byte = bytes[at];
    const parent = open.at(-1);
    const wantsKey = parent?.isDictionary && parent.items % 2 === 0;
    if (parent && byte === END) {
      if (parent.isDictionary && !wantsKey) return undefined;
      open.pop();
      at++;
      continue;
    }
    if (parent) parent.items++;
    if (!wantsKey && (byte === DICTIONARY || byte === LIST)) {
      if (open.push({ isDictionary: byte === DICTIONARY, items: 0 }) > MAX_DEPTH) return undefined;
      at++;
      continue;
    }
    scalar.lastIndex = at;
    const [token, length] = scalar.exec(text) ?? [];
    if (!token || (wantsKey && length === undefined)) return undefined;
    at += token.length + Number(length ?? 0);
  } while (open.length > 0);
  return at <= bytes.length ? at : undefined;
}
