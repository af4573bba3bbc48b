// A shard's blocks are kept as copies and not in a Hypercore of their own, so that they share the store's commits and
// can be deleted. This gives Hyperbee the little that it needs of a core.
import Hyperbee, { type BeeCore } from 'hyperbee';
import type { Timer } from '../../protocol/timer.ts';
import { keyOf, type Log, VALUE } from './bee-format.ts';

export interface Change {
  timer: Timer;
  isSet: boolean;
}

/** The blocks that make these changes in one batch, and by how much the number of timers grows. Safe to repeat. */
export async function blocksFor(
  log: Log,
  changes: Change[],
): Promise<{ blocks: Uint8Array[]; growth: number }> {
  const blocks: Uint8Array[] = [];
  const core: BeeCore = {
    opened: true,
    writable: true,
    fork: 0,
    get length() {
      return log.length + blocks.length;
    },
    get: async (index, { valueEncoding }) => valueEncoding.decode(Buffer.from(await log.block(index))),
    append: (added) => Promise.resolve(void blocks.push(...[added].flat())),
    update: () => Promise.resolve(),
  };
  const batch = new Hyperbee(core, { extension: false, sessions: false, _view: true }).batch();
  let growth = 0;
  for (const { timer, isSet } of changes) {
    // `cas` is asked only about a key that is there.
    let wasSet = false;
    const cas = (): boolean => ((wasSet = true), !isSet);
    await (isSet ? batch.put(keyOf(timer), VALUE, { cas }) : batch.del(keyOf(timer), { cas }));
    growth += Number(isSet) - Number(wasSet);
  }
  await batch.flush();
  return { blocks, growth };
}
