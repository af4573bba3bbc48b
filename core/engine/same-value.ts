// The SDK serialises a value with devalue: a JSON list of nodes that refer to each other by index.
import { fromUtf8, sameBytes } from '../protocol/bytes.ts';
import { plainBytes } from './plain-bytes.ts';

const FORMAT = 'devl';
const UNDEFINED = -1;
const ERROR_TAG = /(Error|^DOMException)$/;
const OWN_ORIGIN = /http:\/\/localhost:\d+/g;

/** The SDK makes the parts of a `record`, and each VM in its own way. */
type Role = 'value' | 'record' | 'error';
type Pair = [left: number, right: number, role: Role];

/** The SDK puts its host's port in webhook URLs and in the workflow's metadata. */
export function sameText(a: string, b: string): boolean {
  return a === b || a.replace(OWN_ORIGIN, 'http://localhost') === b.replace(OWN_ORIGIN, 'http://localhost');
}

/** Whether two serialised values differ only in what a host or a VM adds: its port, and the stacks of errors. */
export function sameValue(a: Uint8Array | undefined, b: Uint8Array | undefined): boolean {
  if (!a || !b) return a === b;
  const [plainA, plainB] = [plainBytes(a), plainBytes(b)];
  if (sameBytes(plainA, plainB)) return true;
  const [left, right] = [nodesOf(plainA), nodesOf(plainB)];
  if (!left || !right) return false;

  const pairs: Pair[] = [[0, 0, 'record']];
  const seen = new Set<string>();
  for (const pair of pairs) {
    const [i, j, role] = pair;
    // Negative indexes stand for undefined, NaN and the like.
    if (i < 0 || j < 0) {
      if (i !== j) return false;
    } else if (!seen.has(pair.join())) {
      seen.add(pair.join());
      const parts = partsToCompare(left[i], right[j], role);
      if (!parts) return false;
      for (const part of parts) pairs.push(part);
    }
  }
  return true;
}

function nodesOf(plain: Uint8Array): unknown[] | undefined {
  if (fromUtf8(plain.subarray(0, FORMAT.length)) !== FORMAT) return undefined;
  try {
    const nodes: unknown = JSON.parse(fromUtf8(plain.subarray(FORMAT.length)));
    return Array.isArray(nodes) ? nodes : undefined;
  } catch {
    return undefined;
  }
}

/** Undefined if the nodes themselves differ. */
function partsToCompare(a: unknown, b: unknown, role: Role): Pair[] | undefined {
  if (typeof a === 'string' && typeof b === 'string') return sameText(a, b) ? [] : undefined;
  if (Array.isArray(a) && Array.isArray(b)) return itemsToCompare(a, b);
  if (isFields(a) && isFields(b)) return fieldsToCompare(a, b, role);
  return a === b ? [] : undefined;
}

const isFields = (node: unknown): node is Record<string, number> =>
  typeof node === 'object' && node !== null && !Array.isArray(node);

/** A list that begins with a string is a value of that type. */
function itemsToCompare(a: unknown[], b: unknown[]): Pair[] | undefined {
  if (a.length !== b.length) return undefined;
  const [tag] = a;
  const role = typeof tag !== 'string' || tag === 'null' ? 'value' : ERROR_TAG.test(tag) ? 'error' : 'record';
  const pairs: Pair[] = [];
  for (const [index, item] of a.entries()) {
    const other = b[index];
    if (typeof item === 'number' && typeof other === 'number') pairs.push([item, other, role]);
    else if (item !== other) return undefined;
  }
  return pairs;
}

function fieldsToCompare(
  a: Record<string, number>,
  b: Record<string, number>,
  role: Role,
): Pair[] | undefined {
  const [namesA, namesB] = [Object.keys(a), Object.keys(b)];
  if (role === 'value' && JSON.stringify(namesA) !== JSON.stringify(namesB)) return undefined;
  return [...new Set([...namesA, ...namesB])]
    .filter((name) => role !== 'error' || name !== 'stack')
    .map((name) => [a[name] ?? UNDEFINED, b[name] ?? UNDEFINED, 'value']);
}
