// Both sides of the readiness challenge.
import type { Copies } from '../journal/copies.ts';
import { randomBytes } from '../keys/cipher.ts';
import { FreeholdError } from '../node/errors.ts';
import type { PeerId } from '../node/peers.ts';
import { fromHex, toHex } from '../protocol/bytes.ts';
import { sorted } from '../protocol/codec.ts';
import { admit, type Dossier, tenureIn } from '../protocol/dossier.ts';
import { type EpochId, sameEpoch, type Succession } from '../protocol/epoch.ts';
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
    const heads = [...past.flatMap((each) => each.succession.heads), ...succession.heads];
    const nonce = randomBytes(QUESTION_NONCE_BYTES);
    // Every block of the run's history is as likely as any other.
    let start = Buffer.from(nonce).readUIntBE(0, 6) % heads.reduce((sum, { length }) => sum + length, 0);
    const head = heads.find(({ length }) => start < length || void (start -= length));
    if (!head || !(await archive.copies.has(head)))
      throw new FreeholdError('BLOCK_UNAVAILABLE', 'This witness lacks the history to ask about.');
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
