// The executor's side of `freehold/mirror` (§10.4).
import type { z } from 'zod';
import type { Seat } from '../../../core/coordination/seat.ts';
import {
  MIRROR_CALLS,
  type MirrorMethod,
  type MirrorParams,
  type MirrorResults,
} from '../../../core/engine/world/mirror-calls.ts';
import type { Table } from '../../../core/journal/tables.ts';
import { validate } from '../../../core/node/http.ts';
import { KeyedLock } from '../../../core/node/keyed-lock.ts';
import type { PeerId } from '../../../core/node/peers.ts';
import { uint, versioned } from '../../../core/protocol/codec.ts';
import type { Links } from '../circle/links.ts';
import type { Caller, Routed, Router } from '../circle/router.ts';
import type { Queries } from '../runs/queries.ts';
import { adopt, type AuthorityParts, cede } from './authority.ts';
import { Copyist, type CopyistParts, standingOf } from './copyist.ts';

const RUNS_PER_PAGE = 1000;

export interface MirrorParts extends CopyistParts, AuthorityParts, Pick<Seat, 'archive' | 'store'> {
  router: Router;
  links: Links;
  queries: Queries;
}

export type MirrorMethods = {
  [M in MirrorMethod]: (
    params: MirrorParams<M>,
    caller: Caller,
  ) => Promise<MirrorResults[M]> | MirrorResults[M];
};
type OfRun = 'mirror.standing' | 'mirror.append' | 'mirror.write' | 'mirror.adopt' | 'mirror.cede';

export class MirrorService {
  readonly #parts: MirrorParts;
  readonly #ofRuns: Pick<MirrorMethods, OfRun>;
  /** The app of each connection that has attached. */
  readonly #attached = new Map<object, string>();
  /** By app. A lost row costs only a longer sweep. */
  readonly #sweeps: Table<number>;

  constructor(parts: MirrorParts) {
    this.#parts = parts;
    this.#ofRuns = routeMirrorCalls(parts);
    this.#sweeps = parts.store.table('mirror-sweeps', versioned('sweep of a mirror', 1, uint));
    parts.links.serve('mirror.isAttachedHere', (params) =>
      Promise.resolve(this.#isAttachedHere(validate(MIRROR_CALLS['mirror.attached'], params).app)),
    );
  }

  openSession(): { methods: MirrorMethods; close(): void } {
    const { archive } = this.#parts;
    const session = {};
    const methods: MirrorMethods = {
      ...this.#ofRuns,
      'mirror.attach': async ({ app }) => {
        this.#attached.set(session, app);
        return { sweptAtMs: (await this.#sweeps.get(app)) ?? 0 };
      },
      'mirror.swept': ({ app, atMs }) => this.#sweeps.put(app, atMs),
      'mirror.attached': ({ app }) => this.#executorsWith(app),
      async 'mirror.unfinished'({ cursor }) {
        const rows = await archive.unfinished(cursor, RUNS_PER_PAGE);
        return { runIds: rows.map(({ runId }) => runId), cursor: rows[RUNS_PER_PAGE - 1]?.cursor ?? null };
      },
    };
    return { methods, close: () => void this.#attached.delete(session) };
  }

  #isAttachedHere(app: string): boolean {
    return [...this.#attached.values()].includes(app);
  }

  async #executorsWith(app: string): Promise<string[]> {
    const { circle, links } = this.#parts;
    const has = async (peer: PeerId): Promise<unknown> =>
      peer === circle.self ? this.#isAttachedHere(app) : links.call(peer, 'mirror.isAttachedHere', { app });
    const peers = [circle.self, ...links.reachable];
    const answers = await Promise.all(peers.map(has));
    return peers.filter((_, index) => answers[index]).map((peer) => circle.member(peer)?.name ?? peer);
  }
}

function routeMirrorCalls(parts: MirrorParts): Pick<MirrorMethods, OfRun> {
  const { router, runs, queries } = parts;
  const copyist = new Copyist(parts);
  const turns = new KeyedLock();
  /** Each may be made again: it finds out what has been done. */
  const write = <M extends OfRun>(
    method: M,
    change: (params: MirrorParams<M>) => Promise<MirrorResults[M]>,
    creates?: (params: MirrorParams<M>) => boolean,
  ): Routed<MirrorParams<M>, MirrorResults[M]> =>
    router.route({
      method,
      schema: MIRROR_CALLS[method] as z.ZodType as z.ZodType<MirrorParams<M>>,
      here: (params) => turns.run(params.runId, () => change(params)),
      mayRepeatWrite: () => true,
      creates,
    });
  return {
    'mirror.standing': router.route({
      method: 'mirror.standing',
      schema: MIRROR_CALLS['mirror.standing'],
      here: ({ runId }) => queries.read(runId, 'none', (_, run) => standingOf(run)),
    }),
    'mirror.append': write(
      'mirror.append',
      (params) => copyist.append(params),
      ({ events }) => events[0]?.eventType === 'run_created',
    ),
    'mirror.write': write('mirror.write', (params) => copyist.write(params)),
    'mirror.adopt': write('mirror.adopt', (params) =>
      runs.use(params.runId, (run) => adopt(parts, run, params)),
    ),
    'mirror.cede': write('mirror.cede', (params) =>
      runs.use(params.runId, (run) => cede(parts, run, params)),
    ),
  };
}
