import { type EventResult, PARENT_RUN_ID_ATTRIBUTE } from '@workflow/world';
import type { Seat } from '../../../core/coordination/seat.ts';
import type { Standby } from '../../../core/coordination/standby.ts';
import type { Params } from '../../../core/engine/world/calls.ts';
import { SURVIVABLE } from '../../../core/journal/custody.ts';
import { codeOf } from '../../../core/node/errors.ts';
import type { PeerId } from '../../../core/node/peers.ts';
import { compareBytes, fromHex, toUtf8 } from '../../../core/protocol/bytes.ts';
import { type Charter, isEligible } from '../../../core/protocol/charter.ts';
import { encode } from '../../../core/protocol/codec.ts';
import type { Caller } from '../circle/router.ts';
import { digest } from '../../../core/protocol/hash.ts';
import { terms } from '../../../core/protocol/manifest.ts';
import type { Links } from '../circle/links.ts';
import type { Router } from '../circle/router.ts';
import type { Deliveries } from '../queue/deliveries.ts';
import type { OpenRuns } from '../runs/open-runs.ts';
import type { RunCalls } from '../runs/run-calls.ts';
import type { Joins } from './joins.ts';

/** After this, the child is created here. Should both creations have begun, the witnesses keep one. */
const OFFER_DEADLINE_MS = 5000;

export interface SpawnerParts extends Pick<Seat, 'circle' | 'archive'> {
  standby: Standby;
  runs: OpenRuns;
  links: Links;
  router: Router;
  deliveries: Deliveries;
  calls: Pick<RunCalls, 'createChild'>;
  joins: Joins;
}

/** Fission (§9.9): a run that a step starts gets its parent's terms, an executor of its own, and a place in the parent's transcript. */
export class Spawner {
  readonly #parts: SpawnerParts;

  constructor(parts: SpawnerParts) {
    this.#parts = parts;
  }

  /** The run whose step asks for this creation, if one does. */
  parentOf({ event }: Params<'events.create'>, { delivery }: Caller): string | undefined {
    if (event.eventType !== 'run_created' || delivery === undefined) return undefined;
    const parent = event.eventData.attributes?.[PARENT_RUN_ID_ATTRIBUTE];
    return parent === this.#parts.deliveries.get(delivery)?.runId ? parent : undefined;
  }

  /** The child's id follows from the start of its step, so a step that is repeated finds the child, and makes no second. */
  async spawn(parent: string, params: Params<'events.create'>, caller: Caller): Promise<EventResult> {
    const charter = await this.#parts.runs.use(parent, async ({ journal }) => {
      await journal.durable(SURVIVABLE);
      return journal.assents.charter;
    });
    const created = this.#create(charter, params, caller);
    await created.catch((error: unknown) => (codeOf(error) === 'CONFLICT' ? undefined : created));
    await this.#record(parent, params.runId);
    return created;
  }

  async #create(charter: Charter, params: Params<'events.create'>, caller: Caller): Promise<EventResult> {
    const { circle, archive, links, calls } = this.#parts;
    const child = { ...params, terms: encode(terms, charter) };
    const host = this.#hostFor(params.runId, charter);
    if (host === circle.self || (await archive.get(params.runId))) return calls.createChild(child, caller);
    try {
      const offer = { params: { ...child, isOffer: true } };
      return (await links.call(
        host,
        'runs.createChild',
        offer,
        AbortSignal.timeout(OFFER_DEADLINE_MS),
      )) as EventResult;
    } catch (error) {
      if (codeOf(error) === 'CONFLICT') throw error;
      circle.note('Offering a child', error);
      return calls.createChild(child, caller);
    }
  }

  /** Of this party's executors that may lead it. A successor that repeats the step comes to the same one. */
  #hostFor(runId: string, charter: Charter): PeerId {
    const { circle, links } = this.#parts;
    const party = circle.member(circle.self)?.party;
    const rank = (peer: PeerId): Uint8Array => digest('standby rank', fromHex(peer), toUtf8(runId));
    const others = links.reachable.filter(
      (peer) => circle.member(peer)?.party === party && isEligible(fromHex(peer), charter, circle.roster),
    );
    if (circle.witnesses.length === 0) return circle.self;
    return others.reduce(
      (best, peer) => (compareBytes(rank(peer), rank(best)) < 0 ? peer : best),
      circle.self,
    );
  }

  async #record(parent: string, runId: string): Promise<void> {
    const { archive, standby, runs, router, joins } = this.#parts;
    const child =
      (await archive.get(runId)) ??
      (await router.persist(runId, () => standby.refresh(runId), { dueAtMs: Infinity }));
    await runs.use(parent, (run) => {
      if (child && !run.view.end && !run.view.children.has(runId)) {
        run.journal.append({ type: 'child.spawn', runId, genesisKey: child.signed.header.genesisKey });
        joins.expect(parent, child);
      }
    });
  }
}
