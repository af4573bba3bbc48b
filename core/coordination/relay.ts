import type { Archive } from '../journal/archive.ts';
import type { Copies } from '../journal/copies.ts';
import { FreeholdError } from '../node/errors.ts';
import type { Dossier, Track } from '../protocol/dossier.ts';
import type { Page } from '../protocol/page.ts';
import type { Circle } from './circle.ts';
import { Dispatch, type DispatchOptions, type Outgoing } from './dispatch.ts';

/** Gives up after this long without a receipt. */
const SILENCE_DEADLINE_MS = 10_000;

/** Puts another executor's blocks, with their blobs and keys, from this node's copies on enough witnesses. */
export async function relay(
  circle: Circle,
  archive: Archive,
  run: Pick<Dossier, 'signed' | 'last' | 'keyring' | 'amended' | 'ending'> & { tracks: Track[] },
  wantsVote: boolean,
): Promise<void> {
  const giveUp = (): void =>
    dispatch.close(
      new FreeholdError('NO_QUORUM', 'Too few witnesses took a journal that was passed on to them.'),
    );
  let stopWaiting = circle.clock.after(SILENCE_DEADLINE_MS, giveUp);
  const onReceipt: DispatchOptions['onReceipt'] = (receipt) => {
    if (receipt.type !== 'taken') return;
    stopWaiting();
    stopWaiting = circle.clock.after(SILENCE_DEADLINE_MS, giveUp);
  };
  const dispatch = new Dispatch(circle, {
    credentials: run,
    wantsVote,
    onReceipt,
    base: () => archive.baseOf(run.signed.header.runId),
  });
  for (const track of run.tracks) dispatch.offer(outgoingCopy(archive.copies, track));
  if (run.ending) dispatch.amend({ ending: run.ending });
  try {
    await dispatch.reach('threshold');
  } finally {
    stopWaiting();
    giveUp();
  }
}

export function outgoingCopy(copies: Copies, { head, warrant }: Track): Outgoing {
  const page = async (start: number): Promise<Page> =>
    (await copies.page(head, start)) ??
    Promise.reject(new FreeholdError('BLOCK_UNAVAILABLE', 'A history to be passed on is not on this disk.'));
  return { signer: head.signer, warrant, length: head.length, page };
}
