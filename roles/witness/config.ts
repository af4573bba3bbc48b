import { z } from 'zod';
import type { CircleSettings } from '../../core/coordination/config.ts';

/** Apart from index.ts, so that reading a config loads no witness. */
export const witnessSettings = z.strictObject({
  host: z.string().min(1).default('127.0.0.1'),
  port: z.int().min(0).max(65_535).default(0),
});

export type WitnessConfig = CircleSettings & { witness: z.infer<typeof witnessSettings> };
