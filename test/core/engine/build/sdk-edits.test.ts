import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate as nextTask } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import { slotToEventId } from '@workflow/world';
import { build } from 'esbuild';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { indexOf } from '../../../../core/engine/build/sdk-edits/log-index.ts';
import { EDITED_SDK_VERSION, EDITS, withSdkEdits } from '../../../../core/engine/build/sdk-edits/plugin.ts';
import { withoutOtherWorlds } from '../../../../core/engine/build/plugins.ts';
import { ROOT, scratch } from '../../../support/scratch.ts';

const SDK = join(ROOT, 'node_modules/@workflow/core');
const TYPES = [
  'run_started',
  'step_created',
  'step_started',
  'step_completed',
  'step_failed',
  'wait_created',
  'wait_completed',
  'hook_created',
  'hook_disposed',
  'noop',
];

/** The SDK's log readers and its scheduler, as a bundle of that version would have them. */
async function readersFor(sdkVersion) {
  const outfile = join(scratch(), 'readers.mjs');
  const modules = ['helpers', 'hook-wake', 'open-hook-wait-state', 'step-latency', '../private'];
  await build({
    stdin: {
      contents: modules.map((name) => `export * from './dist/runtime/${name}.js';`).join('\n'),
      resolveDir: SDK,
    },
    banner: { js: "import { createRequire as req } from 'node:module'; var require = req(import.meta.url);" },
    plugins: [withoutOtherWorlds(), withSdkEdits(sdkVersion)],
    bundle: true,
    platform: 'node',
    format: 'esm',
    outfile,
  });
  return {
    isEdited: readFileSync(outfile, 'utf8').includes('settledSteps'),
    ...(await import(pathToFileURL(outfile).href)),
  };
}

const eventAt = (slot, eventType, entity = 0) => ({
  eventId: slotToEventId(slot),
  eventType,
  correlationId: `entity_${entity}`,
  createdAt: new Date(slot),
  eventData: { resumeAt: new Date(1000 - slot), forceClaimedFrom: entity % 2 === 0 ? {} : undefined },
});

test('every edit finds its place in the SDK that is installed', () => {
  expect(JSON.parse(readFileSync(join(SDK, 'package.json'), 'utf8')).version).toBe(EDITED_SDK_VERSION);
  const matches = Object.entries(EDITS).map(([file, edits]) => [
    file,
    edits.map(([find]) => readFileSync(join(SDK, 'dist', file), 'utf8').match(find)?.length),
  ]);
  expect(Object.fromEntries(matches)).toEqual({
    'runtime.js': [1, 3, 1],
    'events-consumer.js': [2],
    'private.js': [1],
    'step.js': [1, 1],
    'serialization.js': [1],
    'workflow.js': [1],
    'runtime/helpers.js': [1, 1, 1],
    'runtime/hook-wake.js': [1],
    'runtime/open-hook-wait-state.js': [1],
    'runtime/step-latency.js': [1],
  });
});

test("the edited readers answer as the SDK's own do, while a log grows with gaps, repeats and late arrivals", async () => {
  const [edited, original] = await Promise.all([
    readersFor(EDITED_SDK_VERSION),
    readersFor('another version'),
  ]);
  expect([edited.isEdited, original.isEdited]).toEqual([true, false]);
  const change = fc.record({
    how: fc.constantFrom('append', 'append', 'merge', 'insert'),
    offset: fc.oneof({ weight: 6, arbitrary: fc.constant(1) }, fc.integer({ min: -3, max: 3 })),
    type: fc.constantFrom(...TYPES),
    entity: fc.nat(3),
  });

  function observe(sdk, changes) {
    const log = { events: [], cursor: null };
    return changes.map(({ how, offset, type, entity }) => {
      const event = eventAt(Math.max(1, log.events.length + offset), type, entity);
      if (how === 'append') sdk.appendEventLog(log, { events: [event], cursor: null });
      else if (how === 'merge') sdk.mergeReportedEvents(log.events, [event]);
      else sdk.insertEventByEventId(log.events, event);
      const { events } = log;
      return [
        [...events],
        sdk.maxEventSlot(events),
        sdk.findEventSlotGap(events),
        sdk.openHookAndWaitState(events),
        sdk.forcedCreationsOwingWake(events, 0),
        sdk.computeStepLatencyTracking({ events }),
        // What the edits to the runtime's own loop read.
        sdk.isEdited
          ? [...indexOf(events).others]
          : events.filter(({ eventType }) => !eventType.startsWith('step_')),
      ];
    });
  }

  fc.assert(
    fc.property(
      fc.array(change, { maxLength: 30, size: 'max' }),
      (changes) => void expect(observe(edited, changes)).toEqual(observe(original, changes)),
    ),
    { seed: 51, numRuns: 300 },
  );
});

test('a workflow at rest is suspended without a timer, and any other waits for one', async () => {
  const { scheduleWhenIdle } = await readersFor(EDITED_SDK_VERSION);
  vi.useFakeTimers({ toFake: ['setTimeout'] });
  onTestFinished(() => void vi.useRealTimers());

  async function whenSuspended(react) {
    const orchestrator = { promiseQueue: Promise.resolve(), pendingDeliveries: 0 };
    let isSuspended = false;
    scheduleWhenIdle(orchestrator, () => (isSuspended = true));
    // However long a chain of promises the workflow's reaction takes.
    for (let hops = 0; hops < 100; hops++) await undefined;
    if (isSuspended) return 'too soon';
    react(orchestrator);
    await nextTask();
    if (isSuspended) return 'at once';
    await vi.advanceTimersByTimeAsync(10);
    return isSuspended ? 'after a timer' : 'not yet';
  }

  expect(await whenSuspended(() => undefined)).toBe('at once');
  expect(await whenSuspended((it) => (it.promiseQueue = new Promise(() => undefined)))).toBe('after a timer');
  expect(await whenSuspended((it) => it.pendingDeliveries++)).toBe('not yet');
});

test('an event is read once, however often the log is consulted', () => {
  let reads = 0;
  const events = [];
  for (let slot = 1; slot <= 1000; slot++) {
    events.push({
      ...eventAt(slot, ''),
      get eventType() {
        reads++;
        return 'step_started';
      },
    });
    expect(indexOf(events).isDense).toBe(true);
  }
  expect(reads).toBe(1000);
});
