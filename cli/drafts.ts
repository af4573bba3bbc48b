// A change that several parties must sign, on its way from one to the next.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { base64, toBase64 } from '../core/node/base64.ts';
import { CLUSTER_FILE, dataPath, isOwned } from '../core/node/data-directory.ts';
import { FreeholdError } from '../core/node/errors.ts';
import { AMENDMENT, signedAmendment } from '../core/protocol/acts/amendment.ts';
import { sameBytes, toHex } from '../core/protocol/bytes.ts';
import { decode, encode, type Infer, sorted, union, versioned } from '../core/protocol/codec.ts';
import { describeAck, type Terms } from '../core/protocol/manifest.ts';
import { MOTION, type Motion, signedMotion } from '../core/protocol/motion.ts';
import { unlessInvalid } from '../core/protocol/protocol-error.ts';
import { memberOf, type Roster, roster as rosterCodec } from '../core/protocol/roster.ts';
import type { KeyPair } from '../core/protocol/signature.ts';
import { Client, type ClientOptions } from './client.ts';
import { directoriesIn } from './cluster/layout.ts';
import { readDocument, saveDocument } from './documents.ts';
import { type Enrolled, readEnrolled } from './enrolment.ts';
import { timeOf } from './quantities.ts';

const KIND = 'freehold draft';

const draft = versioned(
  'draft',
  1,
  union('kind of draft', { motion: { signed: signedMotion }, amendment: { signed: signedAmendment } }),
);
export type Draft = Infer<typeof draft>;

/** A member that signs from its own directory, and the node that takes what it signs. */
export interface Signatory extends Enrolled {
  data: string;
  client: Client;
  roster(): Promise<Roster>;
}

/** In a cluster's directory, it is a running executor other than `besides`. */
export async function signatoryOf(options: ClientOptions, besides?: string): Promise<Signatory> {
  const given = dataPath(options.data, process.env);
  const executors = existsSync(join(given, CLUSTER_FILE))
    ? await directoriesIn(given, 'executor')
    : undefined;
  const data =
    executors?.find((each) => isOwned(each) && each !== join(given, besides ?? '')) ??
    executors?.[0] ??
    given;
  const client = new Client(executors ? { ...options, data } : options);
  const roster = async (): Promise<Roster> =>
    decode(rosterCodec, base64.parse((await client.call<{ roster: string }>('/v1/roster')).roster));
  return { ...(await readEnrolled(data)), data, client, roster };
}

export function withSignature<D extends Draft>(of: D, by: KeyPair): D {
  const signature =
    of.type === 'motion' ? MOTION.sign(of.signed.motion, by) : AMENDMENT.sign(of.signed.amendment, by);
  const others = of.signed.signatures.filter(({ signer }) => !sameBytes(signer, by.publicKey));
  const signatures = sorted([...others, { signer: by.publicKey, signature }], ({ signer }) => signer);
  return { ...of, signed: { ...of.signed, signatures } };
}

function saveDraft(file: string, of: Draft): Promise<void> {
  return saveDocument(file, KIND, { draft: toBase64(encode(draft, of)) });
}

export async function readDraft(file: string): Promise<Draft> {
  const invalid = new FreeholdError(
    'DRAFT_INVALID',
    `${file} is not what \`--draft\` writes, or it is damaged.`,
  );
  const { draft: bytes } = await readDocument(file, KIND, z.object({ draft: base64 }), invalid);
  const read = unlessInvalid(() => decode(draft, bytes));
  if (read) return read;
  throw invalid;
}

/**
 * Resolves with nothing once the change is final. If it lacks signatures it goes to `file`, and this resolves with the
 * circle's reason; without a file that is an error.
 */
export async function submit(
  client: Client,
  of: Draft,
  file: string | undefined,
): Promise<string | undefined> {
  const [path, body] =
    of.type === 'motion'
      ? ['/v1/motions', { motion: toBase64(encode(signedMotion, of.signed)) }]
      : [
          `/v1/runs/${encodeURIComponent(of.signed.amendment.run.runId)}/amendments`,
          { amendment: toBase64(encode(signedAmendment, of.signed)) },
        ];
  try {
    return void (await client.call(path, { body }));
  } catch (thrown) {
    const { code, message } = FreeholdError.from(thrown);
    if (code !== 'QUORUM_SHORT') throw thrown;
    if (file === undefined)
      throw new FreeholdError(
        code,
        `${message} Repeat this with --draft FILE, for them to \`freehold cosign\`.`,
      );
    await saveDraft(file, of);
    return `${message} Send them ${file}, to \`freehold cosign\`.`;
  }
}

/** From the signed bytes and the reader's own roster, so that the sender has no say in it. */
export function describeDraft(of: Draft, roster: Roster): string[][] {
  const nameOf = (key: Uint8Array): string => {
    const member = memberOf(roster, key);
    return member ? `${member.name} (${member.role} of ${member.party})` : toHex(key);
  };
  const change =
    of.type === 'motion'
      ? motionRows(of.signed.motion, nameOf)
      : termsRows(of.signed.amendment.terms, nameOf);
  const subject = of.type === 'amendment' ? [['Amends', of.signed.amendment.run.runId]] : [];
  return [
    ...subject,
    ...change,
    ['Signed by', of.signed.signatures.map(({ signer }) => nameOf(signer)).join(', ')],
  ];
}

function motionRows({ removes, admits }: Motion, nameOf: (key: Uint8Array) => string): string[][] {
  const party = admits && `${admits.foundsParty ? 'the new party ' : ''}${admits.party}`;
  return [
    ...(removes ? [['Removes', nameOf(removes)]] : []),
    ...(admits ? [['Admits', `one ${admits.role} of ${party}, invited by ${nameOf(admits.inviter)}`]] : []),
    ...(admits?.replaces ? [['In place of', nameOf(admits.replaces)]] : []),
  ];
}

function termsRows(
  { participants, failover, policy }: Terms,
  nameOf: (key: Uint8Array) => string,
): string[][] {
  const { cosigners, quorum } = policy.checkpoint;
  return [
    ['Participants', `${participants.join(', ')}; ${policy.amendmentQuorum} of them sign an amendment`],
    ['Failover', failover.map(nameOf).join(', ') || 'any of their executors'],
    ['Durability', `${describeAck(policy.ack)}, ${policy.availability}`],
    ['Readiness', policy.readiness],
    ['Cancellers', policy.cancellers.map(toHex).join(', ') || "only the starter's executors"],
    [
      'Checkpoints',
      `${quorum} of ${cosigners.map(nameOf).join(', ') || 'their executors'}, with one from each party`,
    ],
    ['Retention', policy.retentionMs === null ? 'for ever' : timeOf(policy.retentionMs)],
  ];
}
