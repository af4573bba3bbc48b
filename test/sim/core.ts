import { fromUtf8, toUtf8 } from '../../core/protocol/bytes.ts';
import { signHead } from '../../core/protocol/head.ts';
import type { Page, RawBlock } from '../../core/protocol/page.ts';
import type { KeyPair } from '../../core/protocol/signature.ts';
import { TreeHasher } from '../../core/protocol/tree.ts';

/** The simulator's blocks are lines of text, so one history extends another as one list does. */
export type Lines = string[];

export const startsWith = (lines: Lines, prefix: Lines) => prefix.every((line, i) => lines[i] === line);

/** The blocks from `start` on, under a head that is signed as Hypercore would sign it. */
export function pageOf(writer: KeyPair, lines: Lines, start = 0, fork = 0): Page {
  const blocks = lines.map((line) => ({ raw: toUtf8(line), blobs: [] }));
  const tree = new TreeHasher();
  for (const { raw } of blocks) tree.add(raw);
  const head = signHead({ length: tree.length, treeHash: tree.hash() }, writer, fork);
  return { head, blocks: blocks.slice(start) };
}

export async function linesOf(blocks: AsyncIterable<RawBlock>) {
  const lines: Lines = [];
  for await (const { raw } of blocks) lines.push(fromUtf8(raw));
  return lines;
}
