import { z } from 'zod';
import { hostPort, MAX_BOOTSTRAP_NODES, network } from '../node/network.ts';

/** The settings of any role that is a member of a circle. */
export const circleSettings = {
  network,
  /** By default, the timing that the circle was founded with. */
  liveness: z.enum(['standard', 'lan']).optional(),
  swarm: z
    .strictObject({
      /** Used instead of those that the circle was founded with. */
      bootstrap: z.array(hostPort).max(MAX_BOOTSTRAP_NODES).default([]),
      host: z.string().min(1).default('127.0.0.1'),
      port: z.int().min(0).max(65_535).default(0),
    })
    .prefault({}),
};
export type CircleSettings = z.infer<z.ZodObject<typeof circleSettings>>;
