import { z } from 'zod';
import type { CircleSettings } from '../../core/coordination/config.ts';
import {
  CURRENCY,
  MAX_LABEL_BYTES,
  MIN_MS_PER_CHALLENGE,
  type Offer,
  OFFER_LIMITS,
  RAIL_NAMES,
} from '../../core/protocol/custody/offer.ts';
import { DAY_MS } from '../../core/protocol/timer.ts';

export const MEGABYTE = 1024 * 1024;
const MAX_MEGABYTES = 2 ** 29;

const within = ([least, most]: readonly [number, number], unit = 1): z.ZodInt =>
  z
    .int()
    .min(Math.ceil(least / unit))
    .max(Math.floor(most / unit));
const days = z
  .number()
  .min(0)
  .max(OFFER_LIMITS.dueMs[1] / DAY_MS);
const words = z
  .string()
  .refine((text) => Buffer.byteLength(text) <= MAX_LABEL_BYTES, `Write at most ${MAX_LABEL_BYTES} bytes`)
  .default('');

/** Apart from index.ts, so that reading a config loads no blind peer. */
export const blindpeerSettings = z
  .strictObject({
    host: z.string().min(1).default('127.0.0.1'),
    port: z.int().min(0).max(65_535).default(0),
    capacity_mb: z.int().min(0).max(MAX_MEGABYTES).default(102_400),
    max_contracts: z.int().min(1).max(4096).default(1000),
    /** Without it, any circle may hire. */
    customers: z
      .array(
        z
          .string()
          .regex(/^[0-9a-f]{64}$/i, "Give a circle's id, which is 64 hex digits")
          .toLowerCase(),
      )
      .max(4096)
      .optional(),
    best_effort_mb: z.int().min(0).max(MAX_MEGABYTES).default(1024),

    label: words,
    pay_to: words,
    currency: z.string().regex(CURRENCY, 'Write a code such as EUR').default('USD'),
    price: within(OFFER_LIMITS.price).default(1),
    unit_mb: z.int().min(1).max(MAX_MEGABYTES).default(1024),
    rails: z
      .array(z.enum(RAIL_NAMES))
      .min(1)
      .max(RAIL_NAMES.length)
      .default([...RAIL_NAMES]),
    period_seconds: within(OFFER_LIMITS.periodMs, 1000).default(86_400),
    max_periods: within(OFFER_LIMITS.maxPeriods).default(OFFER_LIMITS.maxPeriods[1]),
    challenges: within(OFFER_LIMITS.challenges).default(24),
    ranges: within(OFFER_LIMITS.ranges).default(64),
    response_ms: within(OFFER_LIMITS.responseMs).default(5000),
    due_days: days.default(30),
    keep_days: days.default(7),
    expiry_grace_seconds: z.int().min(0).max(86_400).default(300),
  })
  .refine(({ challenges, period_seconds }) => challenges * MIN_MS_PER_CHALLENGE <= period_seconds * 1000, {
    path: ['challenges'],
    message: `A period has room for at most ${1000 / MIN_MS_PER_CHALLENGE} challenges a second`,
  });
export type BlindpeerSettings = z.infer<typeof blindpeerSettings>;

export type BlindpeerConfig = Pick<CircleSettings, 'network' | 'swarm'> & { blindpeer: BlindpeerSettings };

export const offerIn = (settings: BlindpeerSettings, custodian: Uint8Array): Offer => ({
  custodian,
  label: settings.label.toWellFormed(),
  payTo: settings.pay_to.toWellFormed(),
  currency: settings.currency,
  price: settings.price,
  unitBytes: settings.unit_mb * MEGABYTE,
  rails: settings.rails,
  periodMs: settings.period_seconds * 1000,
  maxPeriods: settings.max_periods,
  challenges: settings.challenges,
  ranges: settings.ranges,
  responseMs: settings.response_ms,
  dueMs: Math.round(settings.due_days * DAY_MS),
  keepMs: Math.round(settings.keep_days * DAY_MS),
});
