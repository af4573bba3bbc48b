import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { LayoutHasher } from '../../../core/blobs/infohash.ts';
import { LEAF_BYTES, PIECE_BYTES } from '../../../core/blobs/merkle.ts';
import { bindingOf, faultIn, type Portion } from '../../../core/coordination/custody/possession.ts';
import { lotOfBlob } from '../../../core/protocol/custody/lot.ts';
import { BlobFiles } from '../../../roles/blindpeer/blob-files.ts';
import { filled } from '../../core/protocol/samples.ts';
import { scratch } from '../../support/scratch.ts';

it.each([1, LEAF_BYTES, 3 * LEAF_BYTES - 1, PIECE_BYTES, PIECE_BYTES + 1, 5 * PIECE_BYTES + LEAF_BYTES])(
  'proves each leaf of a blob of %i bytes, at its own place alone',
  async (size) => {
    const content = randomBytes(size);
    const layout = new LayoutHasher().update(content).finish();
    const remote: any = {
      download: async (_: unknown, path: string, __: unknown, prepare: any) => (
        await prepare(layout),
        writeFileSync(path, content)
      ),
    };
    const blobs = new BlobFiles(scratch(), remote, () => Promise.resolve());
    await blobs.hold(layout.infohash);
    expect(Buffer.from((await blobs.layout(layout.infohash)).pieceHashes)).toEqual(layout.pieceHashes);

    const { holding, count } = lotOfBlob(layout);
    for (let leaf = 0; leaf < count; leaf++) {
      const portions: Portion[] = [{ type: 'leaf', ...(await blobs.prove(layout.infohash, size, leaf)) }];
      const faultAt = (start: number) => {
        const put = { contract: filled(1), nonce: filled(2), spots: [{ holding, start, count: 1 }] };
        return faultIn(put, { portions, binding: bindingOf(put, portions) }, []);
      };
      expect(faultAt(leaf)).toBeUndefined();
      if (count > 1) expect(faultAt((leaf + 1) % count)?.suspects).toHaveLength(1);
    }
  },
);
