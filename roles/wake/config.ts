import { z } from 'zod';
import type { Network } from '../../core/node/network.ts';
import { parseSubnet } from './webhook-targets.ts';

/** Well within what a member lets one service ask of it. */
export const MAX_WAKES_PER_SECOND = 2000;

/** Apart from index.ts, so that reading a config loads no wake service. */
export const wakeSettings = z
  .strictObject({
    host: z.string().min(1).default('127.0.0.1'),
    port: z.int().min(0).max(65_535).default(0),
    admission: z.enum(['open', 'listed']).default('open'),
    customers_file: z.string().min(1).optional(),
    max_customers: z.int().min(1).max(4096).default(1000),
    wakes_per_second: z.int().min(1).max(MAX_WAKES_PER_SECOND).default(1000),
    webhook_networks: z
      .array(
        z
          .string()
          .refine(
            (text) => text === 'public' || parseSubnet(text),
            'Write "public", or a network such as 10.1.0.0/16',
          ),
      )
      .max(256)
      .default([]),
  })
  .refine(({ admission, customers_file }) => admission === 'open' || customers_file, {
    path: ['admission'],
    message: 'A listed admission needs a customers_file',
  });
export type WakeSettings = z.infer<typeof wakeSettings>;

export interface WakeConfig {
  network: Network;
  wake: WakeSettings;
}
