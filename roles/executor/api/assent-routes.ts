// Routes for what a principal signs elsewhere, with a key that no executor has.
import type { FastifyInstance, FastifyRequest } from 'fastify';
import { z } from 'zod';
import { base64, toBase64 } from '../../../core/node/base64.ts';
import { Allowance } from '../../../core/node/allowance.ts';
import { pause } from '../../../core/node/clock.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { jsonBody } from '../../../core/node/http.ts';
import { amendment, chainHeadOf, signedAmendment } from '../../../core/protocol/acts/amendment.ts';
import { ballot, INQUIRY, RESPONSE_NONCE_BYTES } from '../../../core/protocol/acts/ballot.ts';
import { runRefOf } from '../../../core/protocol/acts/petition.ts';
import { MAX_REMARK_BYTES, REMARK_SALT_BYTES } from '../../../core/protocol/acts/remark.ts';
import { fromHex, toHex } from '../../../core/protocol/bytes.ts';
import { decode, encode } from '../../../core/protocol/codec.ts';
import { chainIn, charterIn } from '../../../core/protocol/dossier.ts';
import { Approvals } from '../acts/approvals.ts';
import { type CancellationParts, cancelSigned, dossierOf } from '../acts/cancellations.ts';
import { choices, type TermsParts, termsWith } from '../runs/terms.ts';

const INQUIRY_SKEW_MS = 300_000;
const REQUESTS_PER_SECOND = 200;
const OPEN_TO_ANYONE = { bodyLimit: 16 * 1024 };

const hexOf = (bytes: number): z.ZodType<Uint8Array, string> =>
  z
    .string()
    .regex(new RegExp(`^[0-9a-f]{${2 * bytes}}$`), `Give ${2 * bytes} hexadecimal digits`)
    .transform(fromHex);
const signed = { signer: hexOf(32), signature: hexOf(64) };
const remark = base64
  .refine(
    ({ length }) => length >= REMARK_SALT_BYTES && length <= REMARK_SALT_BYTES + MAX_REMARK_BYTES,
    'Too long',
  )
  .optional();
const approvalId = z.string().regex(/^[0-9a-f]{16,64}$/, "Give at least 16 digits of an approval's id");

const inquiry = z.strictObject({ ...signed, atMs: z.int().min(0), cursor: approvalId.optional() });
const response = z.strictObject({
  ...signed,
  approves: z.boolean(),
  nonce: hexOf(RESPONSE_NONCE_BYTES),
  remark,
});
/** Not its retention: a member that was away must be able to tell from a run's header that it may have expired. */
const draft = z.strictObject({
  ...choices.omit({ retention: true }).shape,
  quorum: z.int().min(1).optional(),
});

const paramOf = (request: FastifyRequest, name: string): string =>
  (request.params as Record<string, string>)[name] ?? '';

/** These need no token. A respondent's signature is its credential, and an id shows only what witnesses see. */
export function addRespondentRoutes(server: FastifyInstance, parts: CancellationParts): void {
  const approvals = new Approvals(parts);
  const allowance = new Allowance(parts.circle.clock, REQUESTS_PER_SECOND);
  const admit = (): void => {
    if (!allowance.takeAll(1)) throw new FreeholdError('RATE_LIMITED', 'Too many requests about approvals.');
  };
  const ballotFor = (request: FastifyRequest): ReturnType<Approvals['ballotCalled']> => {
    admit();
    const { data: id } = approvalId.safeParse(paramOf(request, 'id'));
    if (id) return approvals.ballotCalled(id);
    throw new FreeholdError('APPROVAL_NOT_FOUND', "An approval's id has 16 to 64 hexadecimal digits.");
  };

  server.post('/v1/approvals', OPEN_TO_ANYONE, (request) => {
    admit();
    const { signer, signature, atMs, cursor } = jsonBody(inquiry, request);
    if (Math.abs(Date.now() - atMs) > INQUIRY_SKEW_MS || !INQUIRY.isSigned(atMs, signer, signature))
      throw new FreeholdError(
        'SIGNATURE_STALE',
        'The inquiry is not signed by that key within the last five minutes.',
      );
    return approvals.awaiting(signer, cursor);
  });

  server.get('/v1/approvals/:id', async (request) => ({
    ballot: toBase64(encode(ballot, await ballotFor(request))),
  }));

  server.post('/v1/approvals/:id/responses', OPEN_TO_ANYONE, async (request) => {
    const asked = await ballotFor(request);
    const { remark: salted, ...given } = jsonBody(response, request);
    await approvals.respond(asked, given, salted);
    return { runId: asked.run.runId, approved: given.approves };
  });
}

export function addTermsRoutes(server: FastifyInstance, parts: CancellationParts & TermsParts): void {
  const { docket } = parts;

  server.get('/v1/runs/:runId/manifest', async (request) => {
    const { signed: header } = await dossierOf(parts, paramOf(request, 'runId'));
    return { manifestHash: toHex(runRefOf(header).manifestHash) };
  });

  server.post('/v1/runs/:runId/cancellation', async (request) => {
    const { remark: salted, ...by } = jsonBody(z.strictObject({ ...signed, remark }), request);
    const runId = paramOf(request, 'runId');
    await cancelSigned(parts, await dossierOf(parts, runId), by, salted);
    return { runId, status: 'cancelled' };
  });

  server.post('/v1/runs/:runId/amendments/draft', async (request) => {
    const { quorum, ...chosen } = jsonBody(draft, request);
    const dossier = await dossierOf(parts, paramOf(request, 'runId'));
    const [run, next] = [runRefOf(dossier.signed), termsWith(charterIn(dossier), chosen, parts)];
    const policy = { ...next.policy, amendmentQuorum: quorum ?? next.policy.amendmentQuorum };
    const previous = chainHeadOf(run, chainIn(dossier.amended));
    return { amendment: toBase64(encode(amendment, { run, previous, terms: { ...next, policy } })) };
  });

  server.post('/v1/runs/:runId/amendments', async (request) => {
    const next = decode(signedAmendment, jsonBody(z.strictObject({ amendment: base64 }), request).amendment);
    const runId = paramOf(request, 'runId');
    const { signed: header, amended, ending } = await dossierOf(parts, runId);
    if (ending) throw new FreeholdError('RUN_ENDED', `${runId} has ended.`);
    await docket.petition({ type: 'amendment', signed: header, amended, amendment: next });
    // So that whatever is drafted next at this executor follows it.
    const isKnown = async (): Promise<boolean> =>
      chainIn((await dossierOf(parts, runId)).amended).length > chainIn(amended).length;
    for (let tries = 0; tries < 100 && !(await isKnown()); tries++) await pause(parts.circle.clock, 20);
    return { runId };
  });
}
