// Takes waste out of the SDK's runtime in a bundle's engine. Most of it is that between two steps the runtime reads
// the run's whole event log a dozen times, so the ten thousandth step costs six times the first.
// Each edit gives the same answer as the code it replaces, whatever the log, and stands alone.
import { readFile } from 'node:fs/promises';
import { extname } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Plugin, PluginBuild } from 'esbuild';

/** The one release whose source the edits were checked against. Any other is bundled as it is. */
export const EDITED_SDK_VERSION = '5.1.0';

const beside = (module: string): string =>
  JSON.stringify(fileURLToPath(new URL(`./${module}${extname(import.meta.url)}`, import.meta.url)));
const HELPERS = `import { indexOf } from ${beside('log-index')}; import { checkOnceAtRest } from ${beside('at-rest')};`;

/** By file of @workflow/core. */
export const EDITS: Record<string, [find: RegExp, replacement: string][]> = {
  'runtime.js': [
    [
      /return events\.find\((?=\(e\) => e\.runId === runId &&\s+\(e\.eventType === 'run_completed')/g,
      'return indexOf(events).others.find(',
    ],
    [
      /eventLog\.events(?=\s+\.filter\(\(e\) => e\.eventType === 'wait_(completed|created)')/g,
      'indexOf(eventLog.events).others',
    ],
    [
      /eventLog\.events\.reduce\(\(n, e\) => \(isSealedNoopEvent\(e\) \? n : n \+ 1\), 0\)/g,
      'eventLog.events.length - indexOf(eventLog.events).others.filter(isSealedNoopEvent).length',
    ],
  ],
  // Each call of a fan-out asks for a pass over the log, and each pass sets a timer for every call. The
  // passes that are asked for before the first has begun would find nothing new, so that one serves them all.
  'events-consumer.js': [
    [
      /process\.nextTick\(this\.consume\);/g,
      'if (!this.isPassDue) { this.isPassDue = true; process.nextTick(() => { this.isPassDue = false; this.consume(); }); }',
    ],
  ],
  'private.js': [
    [/(?<=\bfn\(\);\s+\}\s+\};\s+)setTimeout\(check, 0\);/g, 'checkOnceAtRest(ctx, isDeliveryIdle, check);'],
  ],
  // A debug line, and a search for abort signals, would each take a binary argument apart byte by byte.
  'step.js': [
    [/export function createUseStep\(ctx\) \{/g, '$& const isDebugging = Boolean(process.env.DEBUG);'],
    [/stepLogger\.debug\('Step consumer event processing'/g, 'if (isDebugging) $&'],
  ],
  'serialization.js': [
    [/for \(const v of Object\.values\(val\)\)(?=\s+walk\(v\);)/g, 'if (!ArrayBuffer.isView(val)) $&'],
  ],
  'workflow.js': [
    [
      /knownEvents\.every\(\(event, index\) => event\.eventId === nextEvents\[index\]\.eventId\)/g,
      '((indexOf(knownEvents).isDense && indexOf(nextEvents).isDense) || $&)',
    ],
  ],
  'runtime/helpers.js': [
    [
      /appendUniqueEvents\(log\.events, appended\.events\)/g,
      'appendUniqueEvents(log.events, appended.events, indexOf(log.events).ids)',
    ],
    [
      /export function maxEventSlot\(events\) \{/g,
      '$& if (indexOf(events).isDense) return events.length || undefined;',
    ],
    [/export function findEventSlotGap\(events\) \{/g, '$& if (indexOf(events).isDense) return undefined;'],
  ],
  'runtime/hook-wake.js': [
    [
      /for \(const event of events\)(?= \{\s+if \(event\.eventType !== 'hook_created')/g,
      'for (const event of indexOf(events).others)',
    ],
  ],
  'runtime/open-hook-wait-state.js': [
    [/for \(const event of events\)/g, 'for (const event of indexOf(events).others)'],
  ],
  'runtime/step-latency.js': [
    [
      /const terminalStepIds = new Set\(\);.*?(?=stepCount = terminalStepIds\.size;)/gs,
      'const terminalStepIds = indexOf(events).settledSteps;',
    ],
  ],
};

export function withSdkEdits(sdkVersion: string): Plugin {
  return {
    name: 'freehold-sdk-edits',
    setup(build: PluginBuild): void {
      if (sdkVersion !== EDITED_SDK_VERSION) return;
      build.onLoad({ filter: /@workflow[\\/]core[\\/]dist[\\/]/ }, async ({ path }) => {
        const edits = EDITS[path.replaceAll('\\', '/').split('/dist/').at(-1) ?? ''];
        if (!edits) return undefined;
        const edited = edits.reduce(
          (source, [find, replacement]) => source.replace(find, replacement),
          await readFile(path, 'utf8'),
        );
        return { contents: `${HELPERS}\n${edited}` };
      });
    },
  };
}
