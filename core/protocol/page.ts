import { bytes, type Infer, list, struct } from './codec.ts';
import { hash32 } from './hash.ts';
import { signedHead } from './head.ts';

const PAGE_BLOCKS = 1024;
const PAGE_BYTES = 1024 * 1024;
/** A page can end only at a signed head, so one that is passed on may have to run over. */
const MAX_PAGE_BLOCKS = 4 * PAGE_BLOCKS;
export const MAX_BLOCK_BYTES = 8 * 1024 * 1024;
const MAX_BLOBS_PER_BLOCK = 2048;

/** As Hypercore stores and hashes it, with the blobs that it names, which a blind holder could not read from it. */
export const rawBlock = struct({ raw: bytes(MAX_BLOCK_BYTES), blobs: list(hash32, MAX_BLOBS_PER_BLOCK) });
export type RawBlock = Infer<typeof rawBlock>;

/** The last blocks before a signed head. Whoever holds those before them can check it without a proof. */
export const page = struct({ head: signedHead, blocks: list(rawBlock, MAX_PAGE_BLOCKS) });
export type Page = Infer<typeof page>;

export const startOf = ({ head, blocks }: Page): number => head.length - blocks.length;

export const isPageFull = (blocks: number, size: number): boolean =>
  blocks >= PAGE_BLOCKS || size >= PAGE_BYTES;

export const bytesIn = (blocks: RawBlock[]): number => blocks.reduce((sum, { raw }) => sum + raw.length, 0);
