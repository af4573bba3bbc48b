import { z } from 'zod';
import { listedRun } from '../../../core/engine/inquiry/run-filter.ts';

/** What the index holds of a run. Every field is a function of the journal, so any reader can compute it again. */
export const runRow = listedRun.extend({
  executor: z.string().describe('The name of the executor that leads it'),
  epoch: z.int(),
  ack: z.string().describe('Its level of durability'),
  entries: z.int(),
  blocks: z.int().describe("How many blocks of its last epoch's journal these facts rest on"),
  steps: z.int(),
  openSteps: z.int(),
  openHooks: z.int(),
  wakeAt: z.string().nullable().describe('When its next sleep ends, or its next retry is due'),
  damage: z
    .object({ position: z.int(), code: z.string(), reason: z.string() })
    .nullable()
    .describe('Set if its journal fails the audit. The other fields then say what came before the fault'),
});
export type RunRow = z.infer<typeof runRow>;
