import type { FastifyInstance } from 'fastify';
import { z } from 'zod';
import type { Seat } from '../../../core/coordination/seat.ts';
import { MAX_WEBHOOK_URL_BYTES, wakeTerms } from '../../../core/coordination/wake/calls.ts';
import { compareWakes, nameOfService, standingOf } from '../../../core/coordination/wake/comparison.ts';
import { serviceOf } from '../../../core/coordination/wake/desk.ts';
import type { Keyholder } from '../../../core/keys/keyholder.ts';
import { isoOf } from '../../../core/node/dates.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { jsonBody, validate } from '../../../core/node/http.ts';
import { parseOrigin } from '../../../core/node/network.ts';
import { didYouMean } from '../../../core/node/suggest.ts';
import { fromHex, toHex, toUtf8 } from '../../../core/protocol/bytes.ts';
import { encode } from '../../../core/protocol/codec.ts';
import { keyedDigest } from '../../../core/protocol/hash.ts';
import { TALLY_DAYS } from '../../../core/protocol/wake-receipt.ts';
import { vendorFields } from './vendor-fields.ts';

const MAX_WAKE_SERVICES = 16;
const MAX_HIRE_SECONDS = 3650 * 86_400;

export interface WakeRouteParts extends Pick<Seat, 'circle' | 'vendors' | 'liveness'> {
  keyholder: Keyholder;
}

export interface Hired {
  name: string;
  url: string;
  circle: string;
  expiresAt: string;
  /** With the secret that signs each call, in the form that libraries for Standard Webhooks take. */
  webhook: { url: string; secret: string } | null;
  /** What keeps it from doing all that it was hired for. */
  problem: string | null;
}

const isWebhookUrl = (text: string): boolean => {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  return (
    url !== undefined &&
    /^https?:$/.test(url.protocol) &&
    !url.username &&
    !url.password &&
    url.href.length <= MAX_WEBHOOK_URL_BYTES
  );
};

const hireBody = z.strictObject({
  ...vendorFields,
  key: z
    .string()
    .regex(/^[0-9a-f]{64}$/i, 'Give 64 hex digits')
    .optional(),
  webhook: z.string().refine(isWebhookUrl, 'Give an http or https URL with no password in it').optional(),
  expires_in_seconds: z
    .int()
    .min(1)
    .max(MAX_HIRE_SECONDS, 'At most ten years')
    .default(365 * 86_400),
});
const wakesQuery = z.strictObject({ days: z.coerce.number().int().min(1).max(TALLY_DAYS).default(30) });

export function addWakeRoutes(server: FastifyInstance, parts: WakeRouteParts): void {
  server.get('/v1/wakes', ({ query }) =>
    compareWakes(parts.circle, parts.vendors, validate(wakesQuery, query).days),
  );
  server.post('/v1/wakes', (request) => hire(parts, jsonBody(hireBody, request)));
  server.delete<{ Params: { name: string } }>('/v1/wakes/:name', async ({ params: { name } }) => {
    const { engagements } = parts.vendors;
    const known = engagements.all.map(({ engagement }) => engagement).filter(({ role }) => role === 'wake');
    const found = known.find((each) => each.name === name);
    if (!found) {
      const hint = didYouMean(
        name,
        known.map((each) => each.name),
      );
      throw new FreeholdError(
        'REQUEST_INVALID',
        `No wake service is hired as ${JSON.stringify(name)}.${hint}`,
      );
    }
    await engagements.end(found);
    return serviceOf(found);
  });
}

/** A hire that the service does not accept is undone, so that a mistyped URL is not left to be dialled for a year. */
async function hire(parts: WakeRouteParts, wanted: z.infer<typeof hireBody>): Promise<Hired> {
  const { circle, vendors, keyholder, liveness } = parts;
  const { name } = wanted;
  const url = parseOrigin(wanted.url) as string;
  const live = vendors.engagements.live('wake');
  const [before, others] = [
    live.find((each) => each.name === name),
    live.filter((each) => each.name !== name),
  ];
  const twin = others.find(({ urls }) => urls.includes(url));
  if (twin) throw new FreeholdError('CONFLICT', `${url} is hired already, as ${twin.name}.`);
  if (others.length >= MAX_WAKE_SERVICES)
    throw new FreeholdError(
      'LIMIT_EXCEEDED',
      `A circle hires at most ${MAX_WAKE_SERVICES} wake services at once.`,
    );

  // Derived, so that a renewal keeps it, and each service has its own.
  const secret = keyedDigest('wake webhook', keyholder.wakeKey, toUtf8(nameOfService({ name, url })));
  const webhook = wanted.webhook ? { url: new URL(wanted.webhook).href, secret } : null;
  const engagement = await vendors.engagements.engage({
    role: 'wake',
    name,
    urls: [url],
    ca: wanted.ca ?? null,
    vendor: wanted.key ? fromHex(wanted.key) : null,
    terms: encode(wakeTerms, { graceMs: liveness.graceMs, webhook }),
    expiresAtMs: Date.now() + wanted.expires_in_seconds * 1000,
  });
  const [contact] = await vendors.reach(engagement);
  if (!contact?.peer) {
    await (before ? vendors.engagements.engage(before) : vendors.engagements.end(engagement));
    throw new FreeholdError('HIRE_FAILED', `${url} was not hired: ${contact?.problem}`);
  }
  return {
    name,
    url,
    circle: toHex(circle.id),
    expiresAt: isoOf(engagement.expiresAtMs),
    webhook: webhook && { url: webhook.url, secret: `whsec_${Buffer.from(secret).toString('base64')}` },
    problem: (await standingOf(vendors, engagement)).problem,
  };
}
