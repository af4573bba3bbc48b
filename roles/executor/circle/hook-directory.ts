import type { Hook } from '@workflow/world';
import { z } from 'zod';
import {
  claimsOn,
  claimToken,
  type HookRef,
  releaseToken,
  type Vouched,
} from '../../../core/coordination/claims.ts';
import type { Seat } from '../../../core/coordination/seat.ts';
import { CALLS, type ResolveData } from '../../../core/engine/world/calls.ts';
import { SURVIVABLE } from '../../../core/journal/custody.ts';
import { notLedHere } from '../../../core/journal/journals.ts';
import { codeOf } from '../../../core/node/errors.ts';
import { KeyedLock } from '../../../core/node/keyed-lock.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { bool, versioned } from '../../../core/protocol/codec.ts';
import type { Op } from '../../../core/protocol/entry.ts';
import type { Scheduler } from '../queue/scheduler.ts';
import type { Holder, HookTokens } from '../runs/hook-tokens.ts';
import type { OpenRun, OpenRuns } from '../runs/open-runs.ts';
import { Presenter } from '../runs/presenter.ts';
import { hookNotFound } from '../runs/transitions.ts';
import type { Routed, Router } from './router.ts';

const SHARE_ROWS = 128;
const SHARE_REVIEW_MS = 100;
const DONE = 'done';

const hookRef = z.object({ runId: z.string().max(128), hookId: z.string().max(128) });
type Claimed = HookRef & { epoch: number; atMs: number };
type TakenFrom = Op<'hook.await'>['takenFrom'];

export interface DirectoryParts extends Pick<Seat, 'circle' | 'store'> {
  router: Router;
  runs: OpenRuns;
  tokens: HookTokens;
  scheduler: Scheduler;
}

/** A hook that wants a token. */
export interface Claim<T> {
  run: OpenRun;
  hookId: string;
  tokenHash: Uint8Array;
  /** Whether it takes the token from whoever holds it. */
  force: boolean;
  /** Throws once the hook is no longer to be created. */
  assertWanted(): void;
  onWon(takenFrom: TakenFrom): T | Promise<T>;
  onLost(holder: HookRef): T;
}

/** Which hook holds each token, in the whole circle. The witnesses' claims point to a run, and its journal decides. */
export class HookDirectory {
  readonly #parts: DirectoryParts;
  readonly #turns = new KeyedLock();
  /** The hooks whose claims are being put to the witnesses. */
  readonly #claiming = new Set<string>();
  readonly #vouch: Routed<Claimed, Vouched>;
  readonly #take: Routed<HookRef & { takenBy: HookRef }, TakenFrom>;
  readonly #show: Routed<HookRef & { resolveData?: ResolveData }, Hook | undefined>;

  constructor(parts: DirectoryParts) {
    const { circle, router, runs, tokens } = parts;
    this.#parts = parts;
    this.#vouch = router.route({
      method: 'hooks.vouch',
      schema: hookRef.extend({ epoch: z.int(), atMs: z.int() }),
      here: (claim) => this.#vouchFor(claim),
    });
    this.#take = router.route({
      method: 'hooks.take',
      schema: hookRef.extend({ takenBy: hookRef }),
      here: ({ runId, hookId, takenBy }) => runs.use(runId, (run) => this.#surrender(run, hookId, takenBy)),
      mayRepeatWrite: () => true,
    });
    this.#show = router.route({
      method: 'hooks.show',
      schema: CALLS['hooks.get'].extend(hookRef.shape),
      here: ({ resolveData, ...row }) => tokens.withHolderOf(row, (holder) => present(holder, resolveData)),
    });
    tokens.on('released', ({ run, hook: { open } }) => {
      if (circle.witnesses.length === 0 || run.journal.isCopy) return;
      // A disposal that only this disk has could be undone by a failover.
      run.journal
        .durable(SURVIVABLE)
        .then(() => releaseToken(circle, open.op.tokenHash, { runId: run.id, hookId: open.op.id }))
        .catch((error: unknown) => circle.note('Releasing a token', error));
    });
  }

  /** The tokens that were held in a circle of one are claimed as soon as it has a witness. */
  async start(): Promise<void> {
    const { circle, store, tokens } = this.#parts;
    const marks = store.table('claims-shared', versioned('sharing mark', 1, bool));
    if (await marks.get(DONE)) return;
    const share = (holder: Holder | undefined): Promise<unknown> =>
      Promise.resolve(
        holder && this.#putClaim(holder.run, holder.hook.open.op.id, holder.hook.open.op.tokenHash),
      );
    const review = async (): Promise<boolean> => {
      if (circle.witnesses.length === 0) return false;
      for (let after: string | undefined, isMore = true; isMore;) {
        const rows = await tokens.candidates({ after, limit: SHARE_ROWS });
        await Promise.all(rows.map(({ value }) => tokens.withFirstHolder([value], share)));
        [after, isMore] = [rows.at(-1)?.key, rows.length === SHARE_ROWS];
      }
      marks.put(DONE, true);
      return true;
    };
    circle.repeatUntilDone('Claiming the tokens that were held alone', SHARE_REVIEW_MS, review);
  }

  async find(token: string, resolveData: ResolveData): Promise<Hook> {
    const hook = await this.#find(this.#parts.tokens.hash(token), resolveData);
    if (!hook) throw hookNotFound();
    // An erased run no longer knows the token that it retains.
    return { ...hook, token };
  }

  async #find(tokenHash: Uint8Array, resolveData: ResolveData): Promise<Hook | undefined> {
    const { circle, router, tokens } = this.#parts;
    const lookHere = (): Promise<Hook | undefined> =>
      tokens.withHolder(tokenHash, (holder) => present(this.#ifDecisive(holder), resolveData));
    if (circle.witnesses.length === 0) return lookHere();
    const name = toHex(tokenHash);
    const found = await router.persist(name, lookHere);
    for (const { runId, hookId } of found
      ? []
      : await router.persist(name, () => claimsOn(circle, tokenHash))) {
      const hook = await this.#show({ runId, hookId, resolveData });
      if (hook) return hook;
    }
    return found;
  }

  /** `onWon` appends the hook's entry. No other claim on the token is decided here meanwhile. */
  claim<T>(claim: Claim<T>): Promise<T> {
    const { circle, tokens } = this.#parts;
    const { run, hookId, tokenHash } = claim;
    const self = { runId: run.id, hookId };
    return this.#turns.run(toHex(tokenHash), async () => {
      this.#claiming.add(nameOf(self));
      try {
        for (let takenFrom: TakenFrom = null; ;) {
          const near = await tokens.withHolder(tokenHash, (holder) =>
            Promise.resolve(this.#ifDecisive(holder)),
          );
          const holder = near
            ? { runId: near.run.id, hookId: near.hook.open.op.id }
            : await this.#putClaim(run, hookId, tokenHash, () => claim.assertWanted());
          claim.assertWanted();
          if (!holder) return await claim.onWon(takenFrom);
          if (!claim.force) return claim.onLost(holder);
          const { runId: from, hookId: of } = holder;
          takenFrom = (await this.#take({ runId: from, hookId: of, takenBy: self })) ?? takenFrom;
          if (circle.witnesses.length > 0) await releaseToken(circle, tokenHash, { runId: from, hookId: of });
        }
      } finally {
        this.#claiming.delete(nameOf(self));
      }
    });
  }

  /** An ended run cannot record that a token which it retained has been taken elsewhere. */
  #ifDecisive(holder: Holder | undefined): Holder | undefined {
    return holder?.run.view.end && this.#parts.circle.witnesses.length > 0 ? undefined : holder;
  }

  async #putClaim(
    run: OpenRun,
    hookId: string,
    tokenHash: Uint8Array,
    assertWanted: () => void = () => undefined,
  ): Promise<HookRef | undefined> {
    const { circle } = this.#parts;
    if (circle.witnesses.length === 0) return undefined;
    // A claim for a run that the witnesses did not know would be taken for a dead one.
    await run.journal.writer.reach({ type: 'local' });
    return claimToken(
      circle,
      tokenHash,
      { runId: run.id, hookId, epoch: run.journal.transcript.current.epoch },
      {
        vouch: ({ runId, hookId: id, epoch, atMs }) => this.#vouch({ runId, hookId: id, epoch, atMs }),
        assertWanted() {
          if (!run.journal.isLed || circle.isClosed) throw notLedHere(run.id);
          assertWanted();
        },
      },
    );
  }

  async #vouchFor(claim: Claimed): Promise<Vouched> {
    const vouch = async ({ id, journal, view }: OpenRun): Promise<Vouched> => {
      const { epoch, clock } = journal.transcript.current;
      if (claim.epoch > epoch) throw notLedHere(id);
      const hook = view.hooks.get(claim.hookId);
      // A restored disk may lack an entry that one witness has, which only a later entry or epoch rules out.
      const hasMovedOn =
        claim.epoch < epoch ||
        clock.physicalMs > claim.atMs ||
        view.end ||
        view.settledCalls.has(claim.hookId);
      const isClaiming = this.#claiming.has(nameOf(claim));
      if (hook ? isClaiming && view.mirroring.isOn : isClaiming || !hasMovedOn) return 'claiming';
      const holds = hook && view.holdsToken(hook, Date.now());
      await journal.durable(SURVIVABLE);
      return holds ? 'holds' : 'gone';
    };
    return this.#parts.runs.use(claim.runId, vouch).catch((error: unknown) => {
      if (codeOf(error) === 'RUN_NOT_FOUND') return 'gone';
      throw error;
    });
  }

  /** The holder loses the token durably before the claimant gets it, so no payload can reach both. */
  async #surrender(run: OpenRun, hookId: string, takenBy: HookRef): Promise<TakenFrom> {
    const { tokens, scheduler } = this.#parts;
    const hook = run.view.hooks.get(hookId);
    if (!hook) return null;
    if (!run.view.end && !hook.disposal) {
      run.journal.append({ type: 'hook.dispose', id: hookId, takenBy });
      scheduler.wake(run);
    }
    await run.journal.durable();
    await run.journal.durable(SURVIVABLE);
    tokens.remove({ run, hook });
    return { runId: run.id, hookId, workflow: run.journal.manifest.body.workflow };
  }
}

const nameOf = ({ runId, hookId }: HookRef): string => `${runId} ${hookId}`;

export const present = async (
  holder: Holder | undefined,
  resolveData: ResolveData,
): Promise<Hook | undefined> => holder && new Presenter(holder.run, resolveData).hook(holder.hook);
