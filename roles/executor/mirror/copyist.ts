import { type Event, eventIdToSlot } from '@workflow/world';
import { Counter } from 'prom-client';
import {
  adopted,
  type MirrorParams,
  type MirrorResults,
  type MirrorStanding,
} from '../../../core/engine/world/mirror-calls.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import type { Node } from '../../../core/node/node.ts';
import type { Scheduler } from '../queue/scheduler.ts';
import type { Endings } from '../runs/endings.ts';
import { type Founder, genesisOf } from '../runs/genesis.ts';
import type { HookTokens } from '../runs/hook-tokens.ts';
import type { OpenRun, OpenRuns } from '../runs/open-runs.ts';
import type { RunStreams } from '../runs/run-streams.ts';
import { transcribe } from './transcription.ts';

export interface CopyistParts extends Founder {
  node: Node;
  runs: OpenRuns;
  tokens: HookTokens;
  endings: Endings;
  scheduler: Scheduler;
  streams: RunStreams;
}

export function standingOf({ view: { mirroring, events, end } }: OpenRun): MirrorStanding {
  const { app = null, slot, skipped, isOn, hasNews } = mirroring;
  return {
    app,
    slot,
    skipped,
    hasEnded: end !== undefined,
    awaitsWake: isOn && !end && !hasNews && events.length > 1,
  };
}

/** Records what another World has done with a run. The caller makes one call for a run at a time. */
export class Copyist {
  readonly #parts: CopyistParts;
  readonly #copied: Counter;

  constructor(parts: CopyistParts) {
    this.#parts = parts;
    this.#copied = new Counter({
      name: 'freehold_mirrored_events_total',
      help: 'Events that were copied from another World.',
      registers: [parts.node.metrics],
    });
  }

  async append({ runId, app, events }: MirrorParams<'mirror.append'>): Promise<MirrorStanding> {
    const { node, runs, endings } = this.#parts;
    node.health.assertRoom();
    const created =
      events[0] && slotIn(events[0]) === 1 ? await this.#create(runId, app, events[0]) : undefined;
    try {
      return await runs.use(runId, async (run) => {
        const { mirroring } = run.view;
        for (const event of events)
          if (mirroring.app === app && slotIn(event) === mirroring.slot + 1) await this.#record(run, event);
        await run.journal.durable();
        if (run.view.end) endings.conclude(run);
        return standingOf(run);
      });
    } finally {
      if (created) runs.release(created);
    }
  }

  write({
    runId,
    name,
    index,
    chunks,
    closes,
  }: MirrorParams<'mirror.write'>): Promise<MirrorResults['mirror.write']> {
    const { runs, streams } = this.#parts;
    return runs.use(runId, async (run) => {
      if (!run.view.mirroring.isOn) throw adopted(runId);
      const { length, closed } = await run.streams.read(name, 0, 0);
      // Its chunks would have been destroyed with the rest.
      if (run.journal.sealer.isErased) return { length, closed: true };
      if (closed || index > length) return { length, closed };
      const fresh = chunks.slice(length - index);
      if (fresh.length > 0) await streams.write({ runId, name, chunks: fresh });
      if (closes) await streams.close({ runId, name });
      return { length: length + fresh.length, closed: closes };
    });
  }

  /** The run keeps its deployment id, from which the SDK derives every id in it. */
  async #create(runId: string, app: string, event: Event): Promise<OpenRun> {
    if (event.eventType !== 'run_created')
      throw new FreeholdError('MIRROR_DIVERGED', `The log of ${runId} does not begin with its creation.`);
    const code = { type: 'app', deployment: event.eventData.deploymentId } as const;
    const createdAtMs = timeFor(event);
    const request = { ...event, eventData: { ...event.eventData, allowReservedAttributes: true } } as const;
    const genesis = genesisOf(runId, request, { code, createdAtMs }, this.#parts);
    const begin = ({ journal }: OpenRun): void => {
      journal.append({ type: 'mirror.begin', app, slot: 1 }, createdAtMs);
      this.#copied.inc();
    };
    return (await this.#parts.runs.create(runId, genesis, begin)).run;
  }

  async #record(run: OpenRun, event: Event): Promise<void> {
    const { journal } = run;
    const op = await transcribe(event, run, this.#parts.tokens);
    const [atMs, wallMs] = [Math.max(0, event.createdAt.getTime()), timeFor(event)];
    journal.reserve(2);
    if (op && Math.max(wallMs, journal.transcript.current.clock.physicalMs) !== atMs)
      journal.append({ type: 'mirror.stamp', atMs }, wallMs);
    journal.append(op ?? { type: 'mirror.skip' }, wallMs);
    this.#copied.inc();
    // So that a restart still does what follows an end.
    if (op?.type === 'run.end') this.#parts.scheduler.wake(run);
  }
}

/** A journal's clock never goes back, so one that followed another World's into the future would stay there. */
const timeFor = ({ createdAt }: Event): number => Math.max(0, Math.min(createdAt.getTime(), Date.now()));

function slotIn({ eventId, runId }: Event): number {
  const slot = eventIdToSlot(eventId);
  if (slot !== null) return slot;
  throw new FreeholdError(
    'FORMAT_UNSUPPORTED',
    `${runId} is from a release of the SDK that did not number its events.`,
  );
}
