import { z } from 'zod';
import { hostPort, network } from '../node/network.ts';

const blobSettings = z.strictObject({
  host: z.string().min(1).default('127.0.0.1'),
  /** Without it the node seeds to nobody. */
  port: z.int().min(0).max(65_535).optional(),
  dht: z.array(hostPort).max(64).default([]),
});

/** The settings of any role that speaks BitTorrent. */
export const sharing = z.object({ network, blobs: blobSettings.prefault({}) });
export type Sharing = z.infer<typeof sharing>;
