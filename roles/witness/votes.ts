// Everything that a witness signs about a run. Each answer is stored first and signed afterwards: a witness that
// forgot a vote could sign both sides of a fork, or seal an epoch short of what it had acknowledged.
import type { Circle } from '../../core/coordination/circle.ts';
import { acknowledgmentOf } from '../../core/coordination/dispatch.ts';
import type { Holder } from '../../core/coordination/holder.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { ACKNOWLEDGMENT } from '../../core/protocol/coordination-events.ts';
import { tenureIn } from '../../core/protocol/dossier.ts';
import { FINAL } from '../../core/protocol/epoch.ts';
import { SEAL } from '../../core/protocol/seal-rule.ts';
import { endAbstention } from './abstention.ts';
import type { Finals } from './finals.ts';
import type { Fitness } from './fitness.ts';

export interface VoteParts {
  circle: Circle;
  holder: Holder;
  finals: Finals;
  fitness: Fitness;
  /** Throws when the disk is too full for more blocks. */
  assertRoom: () => void;
}

export function serveVotes({ circle, holder, finals, fitness, assertRoom }: VoteParts): void {
  const { disk, keyPair } = circle;

  circle.serve('hold', async (shipment, from) => {
    fitness.assertVoter();
    assertRoom();
    const { credentials, pages, wantsVote } = shipment;
    const { runId, epoch } = tenureIn(credentials).id;
    // A witness that joined later never sealed this epoch, and knows only from the reducer that it is closed.
    const isClosed = (await finals.lastClosed(runId)) >= epoch;
    const receipt = await holder.take({ ...shipment, wantsVote: wantsVote && !isClosed }, from);
    if (receipt.type !== 'taken') return receipt;
    if (wantsVote && isClosed)
      return { type: 'refused', reason: 'sealed', dossier: await holder.admit(credentials) };

    await disk.sync();
    // The roster may have changed meanwhile.
    fitness.assertVoter();
    const sign = ({ page }: (typeof pages)[number]): Uint8Array =>
      ACKNOWLEDGMENT.sign(acknowledgmentOf(credentials, circle.witnessSet, page.head), keyPair);
    return { ...receipt, signatures: wantsVote ? pages.map(sign) : [] };
  });

  circle.serve('seal', async ({ credentials, basis, base }, from) => {
    fitness.assertFit();
    const { runId, epoch } = tenureIn(credentials).id;
    let known = await holder.admit(credentials);
    // Its seal would be of no use if it named a head that the successor has pruned.
    if (base)
      await holder
        .takeCheckpoint({ signed: credentials.signed, checkpoint: base, isPruned: true }, from)
        .catch((error: unknown) => circle.note('Taking a checkpoint', error));
    if (known.abstains) {
      await endAbstention(circle, holder, known);
      known = await holder.admit(credentials);
    }
    const isCurrent = tenureIn(known).id.epoch === epoch && !known.abstains;
    const dossier = isCurrent ? await holder.seal(runId, basis) : undefined;
    if (isCurrent && !dossier) circle.peers.dropped(from, 'CERTIFICATE_INVALID');
    if (!dossier) return { dossier: known, seal: null, certified: [] };

    await disk.sync();
    const heads = dossier.tracks.map(({ head }) => head);
    const seal = { epoch: tenureIn(dossier).id, witnessSet: circle.witnessSet, heads };
    const final = await finals.standingOf(runId);
    const isOfEpoch = final && (final.last?.closes.epoch ?? -1) + 1 === seal.epoch.epoch;
    return {
      dossier,
      seal: { seal, signer: keyPair.publicKey, signature: SEAL.sign(seal, keyPair) },
      certified: isOfEpoch ? final.certified : [],
    };
  });

  circle.serve('look', async (runId, from) => {
    fitness.assertFit();
    // A newcomer counts on this witness not to forget the roster that names it.
    if (circle.member(from)?.role === 'witness') await disk.sync();
    return (await holder.archive.get(runId)) ?? null;
  });

  circle.serve('propose', (event) => {
    if (event.type !== 'closure' && event.type !== 'certificate' && event.type !== 'checkpoints')
      throw new FreeholdError(
        'NOT_A_MEMBER',
        'Only closures, certificates and checkpoints are proposed as they are.',
      );
    fitness.assertFit();
    return finals.propose(event);
  });

  circle.serve('standing', async ({ runId, position }) => {
    fitness.assertFit();
    await finals.reach(position);
    const { last = null, certified = [] } = (await finals.standingOf(runId)) ?? {};
    // Once the reducer has forgotten a run, it would take an old closure for news.
    if (await holder.archive.hasExpired(runId))
      throw new FreeholdError('RUN_EXPIRED', `${runId} has expired.`);
    await disk.sync();
    const signature = last && FINAL.sign({ succession: last, witnessSet: circle.witnessSet }, keyPair);
    return { last: last && signature && { succession: last, signature }, certified };
  });
}
