import b4a from 'b4a';

export const NO_BYTES: Uint8Array = new Uint8Array(0);

export const toHex = (bytes: Uint8Array): string => b4a.toString(bytes, 'hex');
export const fromHex = (hex: string): Uint8Array => b4a.from(hex, 'hex');
export const toUtf8 = (text: string): Uint8Array => b4a.from(text, 'utf8');
export const fromUtf8 = (bytes: Uint8Array): string => b4a.toString(bytes, 'utf8');
export const sameBytes = (a: Uint8Array, b: Uint8Array): boolean => b4a.equals(a, b);
export const compareBytes = (a: Uint8Array, b: Uint8Array): number => b4a.compare(a, b);
export const joinBytes = (...parts: Uint8Array[]): Uint8Array => b4a.concat(parts);
