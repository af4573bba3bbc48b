// The file that `receipt` writes. All that it says follows from its evidence, and `verify` derives that again.
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { type CheckpointLine, lineOfCheckpoint } from '../core/coordination/history/checkpoint-line.ts';
import { toBase64 } from '../core/node/base64.ts';
import { FreeholdError } from '../core/node/errors.ts';
import { MAX_CLAIM_BYTES } from '../core/protocol/attestation-log.ts';
import { sameBytes, toHex } from '../core/protocol/bytes.ts';
import { checkpointIn } from '../core/protocol/checkpoint/certificate.ts';
import { runReceipt, verifyRunReceipt } from '../core/protocol/checkpoint/receipt.ts';
import { decode } from '../core/protocol/codec.ts';
import { ProtocolError } from '../core/protocol/protocol-error.ts';
import { circleOf, keysOf } from '../core/protocol/roster.ts';
import type { RunStatus } from '../core/protocol/transcript.ts';
import { isoOf } from '../core/node/dates.ts';
import { formatDocument, readDocument, saveDocument } from './documents.ts';
import { table } from './output.ts';

const KIND = 'receipt';
const cover = z.looseObject({ evidence: z.string() });

export interface ReceiptSheet {
  runId: string;
  workflow: string;
  deployment: string;
  status: RunStatus;
  startedAt: string;
  updatedAt: string;
  steps: number;
  children: { started: number; joined: number };
  circle: string;
  party: string;
  /** The key of the executor that started the run. */
  signer: string;
  transcriptHash: string;
  checkpoint: CheckpointLine;
  witnesses: string[];
  /** Whether the run has since been adopted by another circle than the one it began in. */
  authorityBroken: boolean;
  /** Whether another World ever advanced it. */
  wasMirrored: boolean;
  proves: string[];
  doesNotProve: string[];
  evidence: string;
}

/** Throws unless the evidence holds. */
export function sheetOf(evidence: Uint8Array): ReceiptSheet {
  const receipt = decode(runReceipt, evidence);
  const under = verifyRunReceipt(receipt);
  const {
    signed: { header },
    certificate,
    summary,
  } = receipt;
  const nameOf = (key: Uint8Array): string => {
    const member = [...under.members, ...under.former].find((each) => sameBytes(each.key, key));
    return member ? `${member.name} (${member.party})` : toHex(key);
  };
  const facts = {
    runId: header.runId,
    workflow: summary.workflow,
    deployment: summary.deployment,
    status: summary.status,
    startedAt: isoOf(summary.startedAtMs),
    updatedAt: isoOf(summary.updatedAtMs),
    steps: summary.steps,
    children: { started: summary.children, joined: summary.children - summary.openChildren },
    circle: toHex(circleOf(under.founder)),
    party: header.party,
    signer: toHex(header.executor),
    transcriptHash: toHex(checkpointIn(certificate).stateHash),
    checkpoint: lineOfCheckpoint(certificate, { nameOf }),
    witnesses:
      keysOf(under, 'witness').length > 0 ? certificate.signatures.map(({ signer }) => nameOf(signer)) : [],
    authorityBroken: !sameBytes(header.circle, circleOf(under.founder)),
    wasMirrored: summary.wasMirrored,
  };
  return {
    ...facts,
    ...scopeOf(facts, certificate.cosigned.proposal.isReplayed),
    evidence: toBase64(evidence),
  };
}

function scopeOf(
  {
    checkpoint,
    witnesses,
    children,
    authorityBroken,
    wasMirrored,
  }: Omit<ReceiptSheet, 'proves' | 'doesNotProve' | 'evidence'>,
  isReplayed: boolean,
): Pick<ReceiptSheet, 'proves' | 'doesNotProve'> {
  const when = (condition: boolean, sentence: string): string[] => (condition ? [sentence] : []);
  return {
    proves: [
      `Its cosigners each signed that the run's first ${checkpoint.position} entries are authentic, and fold to this transcript and these facts.`,
      ...when(
        isReplayed,
        "They signed that the run's own code, replayed on those entries, makes the calls that were last committed to.",
      ),
      ...when(
        witnesses.length > 0,
        "A majority of the circle's witnesses signed that this is final: no takeover can replace those entries.",
      ),
      ...when(
        children.joined > 0,
        `The transcript commits to the last checkpoints of ${children.joined} children.`,
      ),
    ],
    doesNotProve: [
      'That any step had the effect that it recorded, or returned the truth.',
      'What the arguments and results were. The transcript commits to them sealed.',
      'That the cosigners were honest. Only an export from before pruning lets a stranger check their work.',
      'Who the circle and its members are. Compare its id with one that you have from elsewhere.',
      "That the times are right. They are from the members' own clocks.",
      ...when(!isReplayed, 'That its code would make these calls. The run was not replayed.'),
      ...when(
        witnesses.length === 0,
        'That there is no other history. The circle had no witnesses, so this rests on its founder.',
      ),
      ...when(!checkpoint.isEnd, 'How the run went on afterwards.'),
      ...when(
        children.joined < children.started,
        `What became of its other ${children.started - children.joined} children.`,
      ),
      ...when(
        wasMirrored,
        'That the entries which were copied from another World are all that happened there.',
      ),
      ...when(authorityBroken, 'That the circle in which the run began agreed to its adoption by this one.'),
    ],
  };
}

export const saveReceipt = (file: string, sheet: ReceiptSheet): Promise<void> =>
  saveDocument(file, KIND, sheet);

export async function readReceipt(file: string): Promise<ReceiptSheet> {
  const invalid = (why: string): FreeholdError => new FreeholdError('EVIDENCE_INVALID', `${file} ${why}`);
  const shown = await readDocument(file, KIND, cover, invalid('is not a receipt.'), MAX_CLAIM_BYTES);
  const sheet = checked(file, () => sheetOf(Buffer.from(shown.evidence, 'base64')));
  if (isDeepStrictEqual(JSON.parse(formatDocument(KIND, sheet)), shown)) return sheet;
  throw invalid('does not say what its evidence does.');
}

/** Tells a fault of the evidence from a format that this release does not read. */
export function checked<T>(file: string, check: () => T): T {
  try {
    return check();
  } catch (error) {
    if (!(error instanceof ProtocolError) || error.code === 'FORMAT_UNSUPPORTED') throw error;
    throw new FreeholdError('EVIDENCE_INVALID', `The evidence in ${file} does not hold. ${error.message}`);
  }
}

export function receiptLines(sheet: ReceiptSheet): string[] {
  const { checkpoint, children } = sheet;
  return [
    ...table([
      ['Run', sheet.runId],
      ['Workflow', sheet.workflow],
      ['Deployment', sheet.deployment],
      ['Status', `${sheet.status} at ${sheet.updatedAt}, after ${sheet.steps} steps`],
      ...(children.started > 0 ? [['Children', `${children.joined} of ${children.started} joined`]] : []),
      ['Circle', sheet.circle],
      ['Transcript', sheet.transcriptHash],
      ['Checkpoint', `${checkpoint.hash}, of ${checkpoint.at}`],
      ['Cosigners', checkpoint.cosigners.join(', ')],
      ['Witnesses', sheet.witnesses.join(', ') || 'none'],
    ]),
    '',
    'It proves:',
    ...sheet.proves.map((line) => `- ${line}`),
    '',
    'It does not prove:',
    ...sheet.doesNotProve.map((line) => `- ${line}`),
  ];
}
