import { rowsOf } from '../journal/disk.ts';
import type { Archive } from '../journal/archive.ts';
import type { Table } from '../journal/tables.ts';
import { pause } from '../node/clock.ts';
import { FreeholdError } from '../node/errors.ts';
import { KeyedLock } from '../node/keyed-lock.ts';
import type { PeerId } from '../node/peers.ts';
import { sameBytes, toHex } from '../protocol/bytes.ts';
import { struct, uint, versioned } from '../protocol/codec.ts';
import type { Dossier } from '../protocol/dossier.ts';
import { effectClaim, type EffectClaim, mergeClaims, UNCLAIMED } from '../protocol/effect-vote.ts';
import { ackThreshold } from '../protocol/roster.ts';
import type { Circle } from './circle.ts';
import { isSameTenure } from './holder.ts';
import { type Answer, MAX_FEED_ITEMS } from './messages.ts';
import type { Effect } from './vendors/gateway-calls.ts';

const MAX_CLAIMS_PER_RUN = 1_000_000;
const INHERIT_MS = 250;
const SWEEP_MS = 10_000;
const SWEEP_ROWS = 256;
const MARK = 'inherited';

/** Which effects may have fired, kept by whoever votes: the witnesses, and the founder until there is one. */
export class EffectClaims {
  readonly #circle: Circle;
  readonly #archive: Archive;
  readonly #claims: Table<EffectClaim>;
  /** By run. */
  readonly #counts: Table<number>;
  readonly #marks: Table<object>;
  readonly #runs = new KeyedLock();
  /** Whether this node has the claims that the founder granted while it was alone. */
  #hasInherited = false;

  private constructor(circle: Circle, archive: Archive) {
    this.#circle = circle;
    this.#archive = archive;
    this.#claims = circle.disk.table('effects/claims', effectClaim);
    this.#counts = circle.disk.table('effects/counts', versioned('count of claims', 1, uint));
    this.#marks = circle.disk.table('effects/marks', versioned('mark', 1, struct({})));
  }

  static async open(circle: Circle, archive: Archive): Promise<EffectClaims> {
    const claims = new EffectClaims(circle, archive);
    const founder = toHex(circle.roster.founder);
    claims.#hasInherited = founder === circle.self || (await claims.#marks.get(MARK)) !== undefined;
    circle.serve('allEffects', async (after) => ({
      hasInherited: claims.#hasInherited,
      rows: await claims.#claims.scan({ after: after ?? undefined, limit: MAX_FEED_ITEMS }),
    }));
    circle.repeatUntilDone("Copying the founder's claims", INHERIT_MS, async () => {
      for (const peer of [founder, ...circle.witnesses])
        if (!claims.#hasInherited && peer !== circle.self && circle.isConnected(peer))
          await claims.copyFrom(peer);
      return claims.#hasInherited;
    });
    circle.repeat('Forgetting the claims of ended runs', SWEEP_MS, () => claims.sweep());
    return claims;
  }

  /** False while claims on this run may exist that this node has not seen. */
  knowsAllOf({ signed }: Dossier): boolean {
    return this.#hasInherited || !sameBytes(signed.header.executor, this.#circle.roster.founder);
  }

  /** Runs alone among the changes for this run. What it stores is durable after the disk's next sync. */
  change(effect: Effect, next: (held: EffectClaim) => Promise<EffectClaim> | EffectClaim): Promise<void> {
    return this.#changeRow(`${effect.runId} ${effect.upstream} ${effect.key}`, next);
  }

  /** The peer answers only after it has seen the roster that names this node, and so grants no more without it. */
  async copyFrom(peer: PeerId): Promise<void> {
    let isWhole = true;
    for (let after: string | null | undefined = null; after !== undefined;) {
      const page: Answer<'allEffects'> = await this.#circle.ask(peer, 'allEffects', after);
      await Promise.all(
        page.rows.map(({ key, value }) => this.#changeRow(key, (held) => mergeClaims(held, value))),
      );
      isWhole &&= page.hasInherited;
      after = page.rows[MAX_FEED_ITEMS - 1]?.key;
    }
    if (!isWhole || this.#hasInherited) return;
    this.#marks.put(MARK, {});
    await this.#circle.disk.sync();
    this.#hasInherited = true;
  }

  async sweep(): Promise<void> {
    let seen = 0;
    for await (const { key: runId } of rowsOf(this.#counts)) {
      if (++seen % SWEEP_ROWS === 0) await pause(this.#circle.clock, 50);
      if (!(await this.#hasEndedForGood(runId))) continue;
      await this.#runs.run(runId, async () => {
        for await (const { key } of rowsOf(this.#claims, `${runId} `)) this.#claims.delete(key);
        this.#counts.delete(runId);
      });
    }
  }

  /** An end that too few witnesses hold can be cut off by a closure, and the run's steps would then come again. */
  async #hasEndedForGood(runId: string): Promise<boolean> {
    const circle = this.#circle;
    const ours = await this.#archive.get(runId);
    if (!ours?.ending) return this.#archive.hasExpired(runId);
    if (circle.witnesses.length === 0) return true;
    const needed = ackThreshold(circle.witnesses.length, ours.signed.header.policy.faultyWitnesses);
    const counts = (theirs: Dossier | null): boolean => !!theirs?.ending && isSameTenure(theirs, ours);
    return (
      [...(await circle.poll('look', runId, { needed, counts })).values()].filter(counts).length >= needed
    );
  }

  #changeRow(key: string, next: (held: EffectClaim) => Promise<EffectClaim> | EffectClaim): Promise<void> {
    const runId = key.slice(0, key.indexOf(' '));
    return this.#runs.run(runId, async () => {
      const [held, count = 0] = await Promise.all([this.#claims.get(key), this.#counts.get(runId)]);
      const changed = await next(held ?? UNCLAIMED);
      if (changed === (held ?? UNCLAIMED)) return;
      if (!held && count >= MAX_CLAIMS_PER_RUN)
        throw new FreeholdError('LIMIT_EXCEEDED', `A run may claim at most ${MAX_CLAIMS_PER_RUN} effects.`);
      if (!held) this.#counts.put(runId, count + 1);
      this.#claims.put(key, changed);
    });
  }
}
