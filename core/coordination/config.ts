import { z } from 'zod';
import { DURATION_HINT, parseDuration } from '../node/duration.ts';
import { hostPort, MAX_BOOTSTRAP_NODES, network, relayAddress } from '../node/network.ts';

const MAX_RELAYS = 4;

/** In milliseconds, or null for `word`. */
export const durationOr = (word: string): z.ZodType<number | null, unknown> =>
  z.unknown().transform((given, context) => {
    const ms = given === word ? null : parseDuration(typeof given === 'string' ? given : '');
    if (ms === undefined) context.addIssue(`${DURATION_HINT}, or "${word}"`);
    return ms === undefined ? z.NEVER : ms;
  });

/** What a member keeps of the runs that it holds (§7.2). */
export const historySettings = z
  .strictObject({
    replica: z.enum(['verification', 'failover', 'archival']).default('failover'),
    prune_after: durationOr('never').prefault('never'),
    forget_after: durationOr('never').prefault('30d'),
  })
  .refine(({ replica, prune_after }) => replica !== 'archival' || prune_after === null, {
    path: ['prune_after'],
    message: 'An archival replica prunes nothing',
  });
export type HistorySettings = z.infer<typeof historySettings>;

/** The settings of any role that is a member of a circle. */
export const circleSettings = {
  network,
  /** By default, the timing that the circle was founded with. */
  liveness: z.enum(['standard', 'lan']).optional(),
  history: historySettings.prefault({}),
  swarm: z
    .strictObject({
      /** Used instead of those that the circle was founded with. */
      bootstrap: z.array(hostPort).max(MAX_BOOTSTRAP_NODES).default([]),
      /** For the members that it cannot reach. Each of those must name one of the same. */
      relays: z.array(relayAddress).max(MAX_RELAYS).default([]),
      host: z.string().min(1).default('127.0.0.1'),
      port: z.int().min(0).max(65_535).default(0),
    })
    .prefault({}),
};
export type CircleSettings = z.infer<z.ZodObject<typeof circleSettings>>;
