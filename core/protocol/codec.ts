// The canonical profile of compact-encoding: every value has one encoding, and every other
// spelling of it is refused. Left to itself the library accepts padded varints, trailing bytes
// and broken UTF-8, and rounds what it cannot represent.
import b4a from 'b4a';
import c, { type Encoder, type State } from 'compact-encoding';
import { compareBytes, sameBytes, toHex, toUtf8 } from './bytes.ts';
import { ProtocolError } from './protocol-error.ts';
import { Recent } from './recent.ts';

export type Codec<T> = Encoder<T>;
export type Infer<C> = C extends Codec<infer T> ? T : never;
type Fields = Record<string, Codec<unknown>>;
export type Shape<F extends Fields> = { [K in keyof F]: Infer<F[K]> };
type Variant<V extends Record<string, Fields>> = {
  [K in keyof V & string]: { type: K } & Shape<V[K]>;
}[keyof V & string];

const invalid = (reason: string): ProtocolError => new ProtocolError('ENCODING_INVALID', reason);

export function encode<T>(codec: Codec<T>, value: T): Uint8Array {
  return c.encode(codec, value);
}

/** Decodes untrusted bytes. Throws nothing but a ProtocolError. */
export function decode<T>(codec: Codec<T>, encoded: Uint8Array): T {
  try {
    const value = c.decode(codec, encoded);
    // Encoding checks every limit, and comparing leaves the canonical form as the only one.
    if (!encodesAs(codec, value, encoded)) throw invalid('The encoding is not canonical.');
    return value;
  } catch (error) {
    throw error instanceof ProtocolError ? error : invalid('The encoding is cut short or malformed.');
  }
}

/** Bulk data passes through several envelopes, and a new buffer for each check would cost more than the check. */
const SCRATCH_BYTES = 4 * 1024 * 1024;
let scratch: Uint8Array | undefined;

function encodesAs<T>(codec: Codec<T>, value: T, encoded: Uint8Array): boolean {
  if (encoded.length > SCRATCH_BYTES) return sameBytes(encode(codec, value), encoded);
  const state = { start: 0, end: 0, buffer: (scratch ??= b4a.allocUnsafe(SCRATCH_BYTES)) };
  codec.preencode(state, value);
  if (state.end !== encoded.length) return false;
  codec.encode(state, value);
  return sameBytes(scratch.subarray(0, state.end), encoded);
}

/** For bytes that this node encoded itself, and has authenticated. */
export function decodeOwn<T>(codec: Codec<T>, encoded: Uint8Array): T {
  return c.decode(codec, encoded);
}

function checked<T>(codec: Codec<T>, isValid: (value: T) => boolean, expected: string): Codec<T> {
  return {
    ...codec,
    preencode(state: State, value: T): void {
      if (!isValid(value)) throw invalid(`Expected ${expected}.`);
      codec.preencode(state, value);
    },
  };
}

const upTo =
  (max: number) =>
  (n: number): boolean =>
    Number.isSafeInteger(n) && n >= 0 && n <= max;

export const uint = checked(c.uint, upTo(Number.MAX_SAFE_INTEGER), 'a whole number');
export const uint32 = checked(c.uint32, upTo(0xffffffff), 'a whole number below 2^32');
export const uint64 = checked(c.uint64, upTo(Number.MAX_SAFE_INTEGER), 'a whole number');
export const bool = checked(c.bool, (value) => typeof value === 'boolean', 'true or false');

export function fixed(size: number): Codec<Uint8Array> {
  return checked(c.fixed(size), (value) => value.byteLength === size, `${size} bytes`);
}

export function bytes(maxBytes: number): Codec<Uint8Array> {
  return checked(c.buffer, (value) => value.byteLength <= maxBytes, `at most ${maxBytes} bytes`);
}

export function text(maxBytes: number): Codec<string> {
  // A UTF-16 unit takes at most three bytes, so short strings need no measuring.
  const fits = (value: string): boolean => value.length * 3 <= maxBytes || toUtf8(value).length <= maxBytes;
  return checked<string>(
    c.utf8,
    (value) => typeof value === 'string' && value.isWellFormed() && fits(value),
    `well-formed text of at most ${maxBytes} bytes`,
  );
}

export function optional<T>(codec: Codec<T>): Codec<T | null> {
  return {
    preencode(state: State, value: T | null): void {
      state.end++;
      if (value !== null) codec.preencode(state, value);
    },
    encode(state: State, value: T | null): void {
      c.bool.encode(state, value !== null);
      if (value !== null) codec.encode(state, value);
    },
    decode: (state: State): T | null => (c.bool.decode(state) ? codec.decode(state) : null),
  };
}

export function list<T>(item: Codec<T>, maxItems: number): Codec<T[]> {
  const expected = `at most ${maxItems} items`;
  return {
    ...checked(c.array(item), (items) => items.length <= maxItems, expected),
    decode(state: State): T[] {
      const count = c.uint.decode(state);
      if (count > maxItems) throw invalid(`Expected ${expected}.`);
      // Grown item by item, so a false count runs out of input before it allocates anything.
      const items: T[] = [];
      while (items.length < count) items.push(item.decode(state));
      return items;
    },
  };
}

type SortKey<T> = (item: T) => Uint8Array | string;

const keyBytes = (key: Uint8Array | string): Uint8Array => (typeof key === 'string' ? toUtf8(key) : key);

/** Puts items in the order that `set` demands: bytewise by key. */
export function sorted<T>(items: Iterable<T>, keyOf: SortKey<T>): T[] {
  return Array.from(items, (item) => ({ item, key: keyBytes(keyOf(item)) }))
    .sort((a, b) => compareBytes(a.key, b.key))
    .map(({ item }) => item);
}

export function set<T>(item: Codec<T>, maxItems: number, keyOf: SortKey<T>): Codec<T[]> {
  const ascends = (items: T[]): boolean => {
    let previous: Uint8Array | undefined;
    for (const each of items) {
      const key = keyBytes(keyOf(each));
      if (previous && compareBytes(previous, key) >= 0) return false;
      previous = key;
    }
    return true;
  };
  return checked(list(item, maxItems), ascends, 'a set in bytewise order, without duplicates');
}

/** Fields are encoded in the order in which they are declared. */
export function struct<F extends Fields>(fields: F): Codec<Shape<F>> {
  // Not pairs, since taking one apart in these loops costs more than most fields do.
  const members = Object.entries(fields).map(([name, codec]) => ({ name, codec }));
  return {
    preencode(state: State, value: Shape<F>): void {
      for (const { name, codec } of members) codec.preencode(state, value[name]);
    },
    encode(state: State, value: Shape<F>): void {
      for (const { name, codec } of members) codec.encode(state, value[name]);
    },
    decode(state: State): Shape<F> {
      const value: Record<string, unknown> = {};
      for (const { name, codec } of members) value[name] = codec.decode(state);
      return value as Shape<F>;
    },
  };
}

/** A name is encoded as its position, so new names go at the end. */
export function oneOf<const N extends string>(what: string, names: readonly N[]): Codec<N> {
  const unknown = (name: string | number): ProtocolError =>
    new ProtocolError('VARIANT_UNKNOWN', `Unknown ${what}: ${name}.`);
  return {
    preencode(state: State, name: N): void {
      if (!names.includes(name)) throw unknown(name);
      c.uint.preencode(state, names.indexOf(name));
    },
    encode: (state: State, name: N): void => c.uint.encode(state, names.indexOf(name)),
    decode(state: State): N {
      const tag = c.uint.decode(state);
      const name = names[tag];
      if (name === undefined) throw unknown(tag);
      return name;
    },
  };
}

/** A `oneOf` tag in the field `type`, followed by that variant's fields. */
export function union<V extends Record<string, Fields>>(what: string, variants: V): Codec<Variant<V>> {
  const type = oneOf(what, Object.keys(variants));
  const bodies = new Map<string, Codec<unknown>>(
    Object.entries(variants).map(([name, fields]) => [name, struct({ type, ...fields })]),
  );
  // The tag alone serves for an unknown name, because it throws.
  const bodyOf = (name: string): Codec<unknown> => bodies.get(name) ?? struct({ type });
  return {
    preencode: (state: State, value: Variant<V>): void => bodyOf(value.type).preencode(state, value),
    encode: (state: State, value: Variant<V>): void => bodyOf(value.type).encode(state, value),
    decode: (state: State): Variant<V> => bodyOf(type.decode({ ...state })).decode(state) as Variant<V>,
  };
}

const REMEMBERED_VALUES = 512;
const MAX_REMEMBERED_BYTES = 4096;
/** Enough to hold a run's id. */
const NAMING_BYTES = 40;

/**
 * For a record that travels unchanged with every message about a run. It is encoded once, and the same bytes give the
 * same object again. So its values must never be changed, and should differ within their first bytes.
 */
export function remembered<T extends object>(codec: Codec<T>): Codec<T> {
  const encodings = new WeakMap<T, Uint8Array>();
  const recent = new Recent<{ value: T; encoded: Uint8Array }>(REMEMBERED_VALUES);
  const encodingOf = (value: T): Uint8Array => {
    const known = encodings.get(value);
    if (known) return known;
    // Out of the shared pool, of which it would keep a whole slab alive.
    const pooled = encode(codec, value);
    const encoded = b4a.allocUnsafeSlow(pooled.length);
    encoded.set(pooled);
    encodings.set(value, encoded);
    return encoded;
  };
  return {
    preencode: (state: State, value: T): void => void (state.end += encodingOf(value).length),
    encode: (state: State, value: T): void => c.raw.encode(state, encodingOf(value)),
    decode(state: State): T {
      const ahead = (count: number): Uint8Array =>
        (state.buffer as Uint8Array).subarray(start, Math.min(start + count, state.end));
      const { start } = state;
      const name = toHex(ahead(NAMING_BYTES));
      const known = recent.get(name);
      if (known && sameBytes(ahead(known.encoded.length), known.encoded)) {
        state.start += known.encoded.length;
        return known.value;
      }
      const read = codec.decode(state);
      const encoded = encodingOf(read);
      if (encoded.length > MAX_REMEMBERED_BYTES || !sameBytes(ahead(state.start - start), encoded))
        return read;
      // From its own bytes, or it would keep the whole message alive.
      const value = c.decode(codec, encoded);
      encodings.set(value, encoded);
      recent.set(name, { value, encoded });
      return value;
    },
  };
}

/** Leads with a format version, and refuses any other by name. */
export function versioned<T>(what: string, version: number, codec: Codec<T>): Codec<T> {
  return {
    preencode(state: State, value: T): void {
      c.uint.preencode(state, version);
      codec.preencode(state, value);
    },
    encode(state: State, value: T): void {
      c.uint.encode(state, version);
      codec.encode(state, value);
    },
    decode(state: State): T {
      const found = c.uint.decode(state);
      if (found === version) return codec.decode(state);
      throw new ProtocolError(
        'FORMAT_UNSUPPORTED',
        `This ${what} has format ${found}, and this release reads format ${version}.`,
      );
    },
  };
}
