import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { z } from 'zod';
import { verifyDocument } from '../../core/coordination/custody/documents.ts';
import type { AttestationLog } from '../../core/journal/attestation-log.ts';
import { readMembership } from '../../core/keys/membership.ts';
import { toBase64 } from '../../core/node/base64.ts';
import { dataPath } from '../../core/node/data-directory.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { parseJson, readText } from '../../core/node/user-text.ts';
import {
  logEntry,
  type LogEntry,
  logProof,
  type LogProof,
  MAX_CLAIM_BYTES,
  verifyLogProof,
} from '../../core/protocol/attestation-log.ts';
import { fromUtf8, sameBytes, toHex, toUtf8 } from '../../core/protocol/bytes.ts';
import { decode, encode } from '../../core/protocol/codec.ts';
import { coreKeyOf, type SignedHead, verifyHead } from '../../core/protocol/head.ts';
import { signedClaim, verifyClaim } from '../../core/protocol/publication-claim.ts';
import { circleOf, verifyChain } from '../../core/protocol/roster.ts';
import { sameCut, TreeHasher } from '../../core/protocol/tree.ts';
import { isoOf } from '../../core/node/dates.ts';
import { Client, type ClientOptions } from '../client.ts';
import { readDocument, saveDocument } from '../documents.ts';
import { type CommonOptions, print, table } from '../output.ts';
import { moneyOf } from '../quantities.ts';
import { checked, readReceipt, sheetOf } from '../receipts.ts';
import { assertReplaceable } from '../save.ts';

const KIND = 'attestation';
const LOG_FOLDER = 'attestations';
const MAX_PROOF_BYTES = 2 * MAX_CLAIM_BYTES;

export type LogOptions = CommonOptions & { log?: string };

/** What one entry claims. `subject` is a run's id, a contract's, or a bundle's infohash. */
interface Claim {
  kind: LogEntry['kind'];
  subject: string;
  circle: string;
  says: string;
}

/** Throws unless the claim verifies by itself. */
function claimIn({ kind, content }: Pick<LogEntry, 'kind' | 'content'>): Claim {
  if (kind === 'receipt') {
    const { runId, circle, workflow, status, deployment, checkpoint } = sheetOf(content);
    const says = `${workflow} of ${deployment} was ${status} after ${checkpoint.position} entries`;
    return { kind, subject: runId, circle, says };
  }
  if (kind === 'publication') {
    const signed = decode(signedClaim, content);
    const { name, party } = verifyClaim(signed);
    const circle = toHex(circleOf(verifyChain(signed.rosters).founder));
    const says = `${name} (${party}) published ${signed.claim.workflows.join(', ')}`;
    return { kind, subject: toHex(signed.claim.infohash), circle, says };
  }
  const shown = verifyDocument(parseJson(fromUtf8(content), 'The custody record'));
  const says =
    shown.kind === 'invoice'
      ? `invoice ${shown.number} is for ${moneyOf(shown.amount, shown.currency)}`
      : `${shown.receipts.length} periods have a receipt, and ${shown.breaches.length} a breach`;
  return { kind, subject: shown.contract.id, circle: shown.contract.circle, says };
}

async function withLog<T>(
  options: LogOptions,
  mayBeNew: boolean,
  use: (log: AttestationLog) => Promise<T>,
): Promise<T> {
  const path = options.log ?? join(dataPath(options.data, process.env), LOG_FOLDER);
  if (!mayBeNew && !existsSync(join(path, 'store')))
    throw new FreeholdError(
      'USAGE',
      `${path} has no attestation log. \`freehold attest add\` begins one, and --log names another.`,
    );
  if (await readMembership(path))
    throw new FreeholdError(
      'USAGE',
      `${path} belongs to a member of a circle. Give the log a folder of its own.`,
    );
  // Checking a proof needs no store.
  const [{ openNode }, { AttestationLog: Log }] = await Promise.all([
    import('../../core/node/node.ts'),
    import('../../core/journal/attestation-log.ts'),
  ]);
  const node = await openNode(path, { log_level: 'warn', min_free_mb: 0 }, 'attestations');
  try {
    return await use(await Log.open(node));
  } finally {
    await node.close();
  }
}

async function notarise(
  given: Pick<LogEntry, 'kind' | 'content'>,
  options: LogOptions & { proof?: string },
): Promise<void> {
  if (given.content.length > MAX_CLAIM_BYTES)
    throw new FreeholdError('LIMIT_EXCEEDED', `A claim may have at most ${MAX_CLAIM_BYTES} bytes.`);
  const claim = checked('the claim', () => claimIn(given));
  if (options.proof) await assertReplaceable(options.proof);
  const proof = await withLog(options, true, async (log) =>
    log.prove(await log.append({ ...given, atMs: Date.now() })),
  );
  if (options.proof) await saveProof(options.proof, proof);
  print(options, { ...placeOf(proof), ...claim }, () => [
    `Entry ${proof.index} of log ${placeOf(proof).log}: ${claim.says}.`,
    ...(options.proof ? [`Wrote its proof to ${options.proof}.`] : []),
  ]);
}

const placeOf = ({
  head,
  index,
}: LogProof): { log: string; index: number; length: number; treeHash: string } => ({
  log: toHex(coreKeyOf(head.signer)),
  index,
  length: head.length,
  treeHash: toHex(head.treeHash),
});

const saveProof = (file: string, proof: LogProof): Promise<void> =>
  saveDocument(file, KIND, { proof: toBase64(encode(logProof, proof)) });

async function readProof(file: string): Promise<{ proof: LogProof; entry: LogEntry }> {
  const invalid = new FreeholdError('EVIDENCE_INVALID', `${file} is not what \`attest prove\` writes.`);
  const shown = await readDocument(file, KIND, z.object({ proof: z.string() }), invalid, MAX_PROOF_BYTES);
  return checked(file, () => {
    const proof = decode(logProof, Buffer.from(shown.proof, 'base64'));
    return { proof, entry: verifyLogProof(proof) };
  });
}

export async function add(file: string, options: LogOptions & { proof?: string }): Promise<void> {
  const shown = parseJson(await readText(file, MAX_CLAIM_BYTES), file);
  if ((shown as { kind?: unknown } | null)?.kind !== 'receipt')
    return notarise({ kind: 'custody', content: toUtf8(JSON.stringify(shown)) }, options);
  return notarise(
    { kind: 'receipt', content: Buffer.from((await readReceipt(file)).evidence, 'base64') },
    options,
  );
}

export async function bundle(options: ClientOptions & LogOptions & { proof?: string }): Promise<void> {
  const { claim } = await new Client(options).call<{ claim: string }>('/v1/deployments/current/claim');
  return notarise({ kind: 'publication', content: Buffer.from(claim, 'base64') }, options);
}

export async function list(options: LogOptions & { from: number; limit: number }): Promise<void> {
  await withLog(options, false, async (log) => {
    const data: (Claim & { index: number; at: string })[] = [];
    for await (const block of log.blocks(options.from, Math.min(log.length, options.from + options.limit))) {
      const entry = decode(logEntry, block);
      data.push({ index: options.from + data.length, at: new Date(entry.atMs).toJSON(), ...claimIn(entry) });
    }
    const rows = data.map(({ index, at, kind, subject }) => [String(index), at, kind, subject]);
    print(options, { log: toHex(log.key), length: log.length, data }, () => [
      `Log ${toHex(log.key)} has ${log.length} entries.`,
      ...(rows.length > 0 ? table([['ENTRY', 'TIME', 'KIND', 'SUBJECT'], ...rows]) : []),
    ]);
  });
}

export async function prove(
  index: number,
  file: string,
  options: LogOptions & { since?: string },
): Promise<void> {
  const earlier = options.since === undefined ? undefined : (await readProof(options.since)).proof.head;
  const proof = await withLog(options, false, (log) => log.prove(index, earlier));
  await saveProof(file, proof);
  print(options, { file: resolve(file), ...placeOf(proof) }, () => [
    `Wrote the proof of entry ${index} to ${file}.`,
  ]);
}

export async function check(
  file: string | undefined,
  options: LogOptions & { key?: string; since?: string },
): Promise<void> {
  const assertKey = (log: string): void => {
    if (options.key !== undefined && options.key !== log)
      throw new FreeholdError('EVIDENCE_INVALID', `It is of log ${log}, and not of the expected one.`);
  };
  const earlier = options.since === undefined ? undefined : (await readProof(options.since)).proof.head;
  if (file === undefined) return checkWhole(options, assertKey, earlier);
  const { proof, entry } = await readProof(file);
  const place = placeOf(proof);
  assertKey(place.log);
  if (earlier) assertGoesOn(proof, earlier, options.since ?? '');
  const [claim, at] = [checked(file, () => claimIn(entry)), isoOf(entry.atMs)];
  print(options, { valid: true, ...place, at, ...claim, consistentWith: earlier?.length ?? null }, () =>
    table([
      ['Log', place.log],
      ['Entry', `${place.index} of ${place.length}, added at ${at} by its operator's clock`],
      ['Claim', `${claim.kind} of ${claim.subject}, signed in circle ${claim.circle}`],
      ['It says', claim.says],
      ...(earlier ? [['Since', `the log has only grown from its first ${earlier.length} entries`]] : []),
    ]),
  );
}

function assertGoesOn({ head, since }: LogProof, earlier: SignedHead, file: string): void {
  const isOfLog = sameBytes(head.signer, earlier.signer);
  if (isOfLog && [head, since?.head].some((each) => each && sameCut(each, earlier))) return;
  const isFork = isOfLog && [head, since?.head].some((each) => each?.length === earlier.length);
  throw new FreeholdError(
    'EVIDENCE_INVALID',
    isFork
      ? `The log's operator has signed two histories of ${earlier.length} entries. The two files prove that.`
      : `It does not show that the log goes on from ${file}. Ask for a proof made with --since that file.`,
  );
}

function checkWhole(
  options: LogOptions,
  assertKey: (log: string) => void,
  earlier: SignedHead | undefined,
): Promise<void> {
  return withLog(options, false, async (log) => {
    assertKey(toHex(log.key));
    const tree = new TreeHasher();
    for await (const block of log.blocks()) {
      checked(`entry ${tree.length}`, () => claimIn(decode(logEntry, block)));
      tree.add(block);
    }
    const head = await log.head();
    if (head) checked('the head', () => verifyHead(log.key, { ...head, treeHash: tree.hash() }));
    if (earlier) await log.prove(0, earlier);
    print(options, { valid: true, log: toHex(log.key), length: log.length }, () => [
      `All ${log.length} entries of log ${toHex(log.key)} verify, and are the ones that it signed.`,
    ]);
  });
}
