import { z } from 'zod';
import { sharing } from '../../core/blobs/config.ts';
import { circleSettings, durationOr } from '../../core/coordination/config.ts';
import { nodeSettings } from '../../core/node/config.ts';
import { CONTRACT } from '../../core/protocol/hash.ts';
import { MAX_MEMBERS, MAX_WITNESSES } from '../../core/protocol/roster.ts';
import { WORLD_CONTRACTS } from '../../core/protocol/world-contract.ts';
import { ackSetting } from './ack-levels.ts';
import { tierSetting } from './availability.ts';

/** Apart from index.ts, so that reading a config loads no executor. */
const executorSettings = z
  .strictObject({
    host: z.string().min(1).default('127.0.0.1'),
    port: z.int().min(0).max(65_535).default(0),
    concurrency: z.int().min(1).max(10_000).default(128),
    max_backlog: z.int().min(1).default(1_000_000),
    max_events_per_run: z.int().min(10).max(10_000_000).default(250_000),
    vm: z.enum(['node', 'quickjs']).default('node'),
    drain_seconds: z.int().min(0).max(3600).default(5),
    timers: z.boolean().default(true),
    lookout: z.boolean().default(true),
    ack: ackSetting.prefault('survivable'),
    availability: tierSetting.default('best-effort'),
    readiness: z.enum(['declaration', 'challenge']).default('declaration'),
    publishers: z.array(z.string().min(1).max(64)).max(MAX_MEMBERS).default([]),
    party_token: z.boolean().default(true),
    retention: durationOr('forever').prefault('forever'),
    checkpoint_entries: z.int().min(10).default(4000),
    checkpoint_delay_seconds: z.int().min(0).max(86_400).default(30),
    checkpoint_quorum: z.int().min(1).max(MAX_MEMBERS).default(1),
    contract: z
      .string()
      .refine(
        (name) => WORLD_CONTRACTS.some((each) => each.name === name),
        'This release knows no such contract',
      )
      .default(CONTRACT),
    faulty_witnesses: z.int().min(0).max(MAX_WITNESSES).default(0),
  })
  .refine(({ ack, faulty_witnesses }) => faulty_witnesses === 0 || ack.type === 'finalized', {
    path: ['faulty_witnesses'],
    message: 'Allowing for lying witnesses needs ack = "finalized"',
  });
export type ExecutorSettings = z.infer<typeof executorSettings>;

export const executorConfig = z.strictObject({
  ...nodeSettings,
  ...sharing.shape,
  ...circleSettings,
  executor: executorSettings.prefault({}),
});
export type ExecutorConfig = z.infer<typeof executorConfig>;
