import { z } from 'zod';
import { hostPort, MAX_BOOTSTRAP_NODES } from '../core/node/network.ts';
import { blindpeerSettings } from '../roles/blindpeer/config.ts';
import { executorConfig } from '../roles/executor/config.ts';
import { gatewaySettings } from '../roles/gateway/config.ts';
import { indexerSettings } from '../roles/indexer/config.ts';
import { wakeSettings } from '../roles/wake/config.ts';
import { witnessSettings } from '../roles/witness/config.ts';

const bootstrapSettings = z.strictObject({
  host: z.string().min(1).default('127.0.0.1'),
  port: z.int().min(0).max(65_535).default(49_737),
  advertise: z.string().min(1).optional(),
  others: z.array(hostPort).max(MAX_BOOTSTRAP_NODES).default([]),
});

const relaySettings = z.strictObject({
  host: z.string().min(1).default('127.0.0.1'),
  port: z.int().min(0).max(65_535).default(49_738),
  members: z
    .array(z.string().regex(/^[0-9a-f]{64}$/, 'Give a key as `freehold id` prints it'))
    .max(65_536)
    .default([]),
  max_connections: z.int().min(2).max(65_536).default(4096),
});

/** One file serves every role, so each accepts the tables of the others. */
export const configFile = executorConfig.extend({
  witness: witnessSettings.prefault({}),
  gateway: gatewaySettings.prefault({}),
  wake: wakeSettings.prefault({}),
  blindpeer: blindpeerSettings.prefault({}),
  indexer: indexerSettings.prefault({}),
  bootstrap: bootstrapSettings.prefault({}),
  relay: relaySettings.prefault({}),
});
export type Config = z.infer<typeof configFile>;
