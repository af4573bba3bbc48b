// Both sides of the readiness challenge.
import type { Copies } from '../journal/copies.ts';
import { randomBytes } from '../keys/cipher.ts';
import { FreeholdError } from '../node/errors.ts';
import type { PeerId } from '../node/peers.ts';
import { fromHex, sameBytes, toHex } from '../protocol/bytes.ts';
import { checkpointIn, type FinalCheckpoint } from '../protocol/checkpoint/certificate.ts';
import { sorted } from '../protocol/codec.ts';
import { admit, type Dossier, tenureIn } from '../protocol/dossier.ts';
import { type EpochId, sameEpoch, type Succession } from '../protocol/epoch.ts';
import { coreKeyOf, type SignedHead } from '../protocol/head.ts';
import {
  ANSWER,
  digestOf,
  EXAMINED,
  MAX_BLOCKS_ASKED,
  type Question,
  QUESTION_NONCE_BYTES,
} from '../protocol/readiness.ts';
import type { Endorsement, KeyPair } from '../protocol/signature.ts';
import type { Circle } from './circle.ts';
import type { Holder } from './holder.ts';
import type { Request } from './messages.ts';
import { poll } from './poll.ts';

const MAX_OPEN_QUESTIONS = 4096;

const rangeDigest = (copies: Copies, asked: Question): Promise<Uint8Array> =>
  digestOf(asked, copies.blocks(asked.head, asked.start, asked.end));

/** Resolves with the word of a quorum of witnesses that this successor has answered them. */
export async function beExamined(
  circle: Circle,
  copies: Copies,
  claim: Request<'question'>,
  probe: KeyPair,
): Promise<Endorsement[]> {
  const { succession } = claim;
  const answers = await poll(circle, circle.witnesses, examinedBy, {});
  return sorted(answers.values(), ({ signer }) => signer);

  async function examinedBy(witness: PeerId): Promise<Endorsement> {
    const asked = await circle.ask(witness, 'question', claim);
    if (asked.end - asked.start > MAX_BLOCKS_ASKED)
      throw new FreeholdError('LIMIT_EXCEEDED', 'The witness asks for too many blocks.');
    const answer = ANSWER.sign({ succession, digest: await rangeDigest(copies, asked) }, probe);
    const [signer, signature] = [
      fromHex(witness),
      await circle.ask(witness, 'examine', { succession, answer }),
    ];
    if (EXAMINED.isSigned(succession, signer, signature)) return { signer, signature };
    throw new FreeholdError('SIGNATURE_INVALID', 'The witness did not sign for the answer.');
  }
}

/** Each core of these epochs, with how many of its first blocks a checkpoint stands for. */
function keptAbove(
  final: FinalCheckpoint | null | undefined,
  successions: Succession[],
): { head: SignedHead; floor: number }[] {
  const checkpoint = final && checkpointIn(final);
  return successions.flatMap(({ closes, heads }) =>
    heads.map((head) => {
      const isCovered =
        checkpoint &&
        closes.epoch <= checkpoint.epoch.epoch &&
        sameBytes(coreKeyOf(head.signer), closes.coreKey);
      const covered = closes.epoch === checkpoint?.epoch.epoch ? (checkpoint.head?.length ?? 0) : Infinity;
      return { head, floor: isCovered ? Math.min(covered, head.length) : 0 };
    }),
  );
}

export function serveExaminations(circle: Circle, holder: Holder): void {
  const { archive } = holder;
  const open = new Map<string, { asked: Question; closes: EpochId; probe: Uint8Array | undefined }>();
  const nameOf = ({ closes }: Succession, from: PeerId): string => `${from} ${closes.runId}`;

  /** A witness that is bound to a rival header examines for the one that won. */
  async function closedBy({ credentials, succession }: Request<'question'>, from: PeerId): Promise<Dossier> {
    const isClosed = (each: Dossier): boolean => sameEpoch(tenureIn(each).id, succession.closes);
    const held = await archive.get(succession.closes.runId);
    const known = admit(held && isClosed(held) ? held : undefined, credentials, circle.rosters);
    if (isClosed(known) && toHex(succession.executor) === from) return known;
    throw new FreeholdError('CONFLICT', 'The succession is not of this epoch, or not to this executor.');
  }

  circle.serve('question', async (claim, from) => {
    const { succession } = claim;
    const dossier = await closedBy(claim, from);
    const past = await holder.past(dossier);
    const nonce = randomBytes(QUESTION_NONCE_BYTES);
    const kept = keptAbove((await archive.get(succession.closes.runId))?.checkpoint, [
      ...past.map((each) => each.succession),
      succession,
    ]);
    // Every block that a successor must have is as likely as any other. With none, only its keys are in question.
    const total = kept.reduce((sum, { head, floor }) => sum + head.length - floor, 0);
    let offset = total > 0 ? Buffer.from(nonce).readUIntBE(0, 6) % total : -1;
    const drawn = kept.find(
      ({ head, floor }) => offset < head.length - floor || void (offset -= head.length - floor),
    );
    if (!drawn || (total > 0 && !(await archive.copies.has(drawn.head))))
      throw new FreeholdError('BLOCK_UNAVAILABLE', 'This witness lacks the history to ask about.');
    const { head, floor } = drawn;
    const start = floor + Math.max(0, offset);
    const asked = { nonce, head, start, end: Math.min(start + MAX_BLOCKS_ASKED, head.length) };
    open.set(nameOf(succession, from), {
      asked,
      closes: succession.closes,
      probe: dossier.keyring?.keys.probe,
    });
    const [oldest] = open.keys();
    if (oldest && open.size > MAX_OPEN_QUESTIONS) open.delete(oldest);
    return asked;
  });

  circle.serve('examine', async ({ succession, answer }, from) => {
    const { asked, closes, probe } = open.get(nameOf(succession, from)) ?? {};
    open.delete(nameOf(succession, from));
    const isAsAsked = closes && sameEpoch(closes, succession.closes) && toHex(succession.executor) === from;
    const digest = isAsAsked && asked && (await rangeDigest(archive.copies, asked));
    if (probe && digest && ANSWER.isSigned({ succession, digest }, probe, answer))
      return EXAMINED.sign(succession, circle.keyPair);
    throw new FreeholdError(
      'NOT_AUTHORIZED',
      "The answer does not show that the successor has the run's history and keys.",
    );
  });
}
