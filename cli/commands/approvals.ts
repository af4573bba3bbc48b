// A respondent's side of an approval. The key stays in this process, and the executor needs no token from it.
import { base64, toBase64 } from '../../core/node/base64.ts';
import { digestOfRemark, remarkOf } from '../../core/journal/remarks.ts';
import { randomBytes } from '../../core/keys/cipher.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import {
  ballot,
  hashBallot,
  INQUIRY,
  RESPONSE_NONCE_BYTES,
  signResponse,
} from '../../core/protocol/acts/ballot.ts';
import { CANCELLATION } from '../../core/protocol/acts/cancellation.ts';
import { MAX_REMARK_BYTES, REMARK_SALT_BYTES } from '../../core/protocol/acts/remark.ts';
import { fromHex, toHex } from '../../core/protocol/bytes.ts';
import { decode } from '../../core/protocol/codec.ts';
import type { ApprovalLine } from '../../roles/executor/acts/approvals.ts';
import { Client, type ClientOptions, runPath } from '../client.ts';
import { type CommonOptions, jsonLines, print, table } from '../output.ts';
import { keyAt, readKey } from '../signing-key.ts';

/** The least that an executor takes. */
const SHOWN_ID_LENGTH = 16;

type Options = ClientOptions & { key?: string; reason?: string };

export async function key(file: string, options: CommonOptions): Promise<void> {
  const { keyPair, isNew } = await keyAt(file);
  print(options, { key: toHex(keyPair.publicKey), created: isNew }, () => [toHex(keyPair.publicKey)]);
  if (isNew && !options.json)
    console.error(`Made ${file}, which is secret. Give others only the public key above.`);
}

export async function list(options: Options): Promise<void> {
  const keyPair = await readKey(options.key);
  const client = Client.withoutToken(options);
  const data: ApprovalLine[] = [];
  for (let cursor: string | null | undefined; cursor !== null;) {
    const atMs = Date.now();
    const body = {
      signer: toHex(keyPair.publicKey),
      signature: toHex(INQUIRY.sign(atMs, keyPair)),
      atMs,
      cursor,
    };
    const page: { data: ApprovalLine[]; cursor: string | null } = await client.call('/v1/approvals', {
      body,
    });
    data.push(...page.data);
    ({ cursor } = page);
  }
  print(options, { data }, () =>
    data.length > 0 ? data.flatMap((each) => ['', ...describe(each)]).slice(1) : ['Nothing awaits this key.'],
  );
}

function describe({
  id,
  runId,
  workflow,
  from,
  about,
  grantedTo,
  quorum,
  deadline,
  responses,
}: ApprovalLine): string[] {
  return table([
    ['Approval', id.slice(0, SHOWN_ID_LENGTH)],
    ['Run', `${runId}, ${workflow} of ${from}`],
    ['Needs', `${quorum} of ${grantedTo.length}${deadline ? `, by ${deadline}` : ''}`],
    ...responses.map(({ key: by, approved, reason }) => [
      approved ? 'Approved' : 'Rejected',
      `${by}${reason ? `: ${reason}` : ''}`,
    ]),
    ...jsonLines(about).map((line, at) => [at === 0 ? 'About' : '', line]),
  ]);
}

function saltedReason({ reason }: Options): Uint8Array | undefined {
  if (reason && Buffer.byteLength(reason) > MAX_REMARK_BYTES)
    throw new FreeholdError('USAGE', `A reason may have at most ${MAX_REMARK_BYTES} bytes.`);
  return reason ? remarkOf(randomBytes(REMARK_SALT_BYTES), reason) : undefined;
}

export async function respond(id: string, approves: boolean, options: Options): Promise<void> {
  const [keyPair, salted] = [await readKey(options.key), saltedReason(options)];
  const client = Client.withoutToken(options);
  const path = `/v1/approvals/${encodeURIComponent(id.toLowerCase())}`;
  const asked = decode(ballot, base64.parse((await client.call<{ ballot: string }>(path)).ballot));
  if (!toHex(hashBallot(asked)).startsWith(id.toLowerCase()))
    throw new FreeholdError(
      'APPROVAL_NOT_FOUND',
      'The executor answered with another approval. Nothing was signed.',
    );
  const said = {
    approves,
    nonce: randomBytes(RESPONSE_NONCE_BYTES),
    remark: salted ? digestOfRemark(salted) : null,
  };
  const body = {
    approves,
    nonce: toHex(said.nonce),
    remark: salted && toBase64(salted),
    signer: toHex(keyPair.publicKey),
    signature: toHex(signResponse(asked, said, keyPair)),
  };
  const taken = await client.call(`${path}/responses`, { body });
  print(options, taken, () => [
    `Your ${approves ? 'approval' : 'rejection'} for ${asked.run.runId} is final.`,
  ]);
}

export async function cancelWithKey(runId: string, options: Options): Promise<void> {
  const [keyPair, salted] = [await readKey(options.key), saltedReason(options)];
  const client = new Client(options);
  const { manifestHash } = await client.call<{ manifestHash: string }>(runPath(runId, '/manifest'));
  const said = {
    run: { runId, manifestHash: fromHex(manifestHash) },
    remark: salted ? digestOfRemark(salted) : null,
  };
  const signed = { signer: toHex(keyPair.publicKey), signature: toHex(CANCELLATION.sign(said, keyPair)) };
  const cancelled = await client.call(runPath(runId, '/cancellation'), {
    body: { ...signed, remark: salted && toBase64(salted) },
  });
  print(options, cancelled, () => [`Cancelled ${runId}.`]);
}
