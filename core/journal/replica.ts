import { rm } from 'node:fs/promises';
import Hypercore from 'hypercore';
import { joinBytes } from '../protocol/bytes.ts';
import { coreKeyOf } from '../protocol/head.ts';
import type { Page } from '../protocol/page.ts';

/** Makes an ordinary Hypercore in a new directory. It checks each page against its signature. */
export async function writeReplica(
  path: string,
  signer: Uint8Array,
  pages: AsyncIterable<Page>,
): Promise<void> {
  const manifest = { version: 1 as const, signers: [{ publicKey: signer }] };
  const core = new Hypercore(path, { key: coreKeyOf(signer), manifest, allowBackup: true });
  try {
    for await (const { head, blocks } of pages) {
      const signature = joinBytes(Uint8Array.of(1, 0), head.signature, Uint8Array.of(0, 0));
      await core.append(
        blocks.map(({ raw }) => raw),
        { signature },
      );
    }
    await core.close();
  } catch (error) {
    await core.close().finally(() => rm(path, { recursive: true, force: true }));
    throw error;
  }
}
