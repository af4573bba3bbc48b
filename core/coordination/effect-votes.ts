import type { Archive } from '../journal/archive.ts';
import { termsOf } from '../keys/grant.ts';
import { FreeholdError } from '../node/errors.ts';
import {
  type Caller,
  doubtClaim,
  type EffectClaim,
  grantClaim,
  releaseClaim,
  type Verdict,
  verdictOn,
} from '../protocol/effect-vote.ts';
import type { Circle } from './circle.ts';
import type { EffectClaims } from './effect-claims.ts';
import { AFFIRM, CLAIM_EFFECT, DOUBT_EFFECT, type Effect, RELEASE_EFFECT } from './vendors/gateway-calls.ts';
import type { Vendor, Vendors } from './vendors/vendors.ts';

export interface EffectVoteParts {
  circle: Circle;
  archive: Archive;
  vendors: Vendors;
  effects: EffectClaims;
  /** Throws unless this node may vote. */
  assertFit(): void;
  /** The last epoch of the run that the reducer has closed, or -1. */
  lastClosed(runId: string): Promise<number>;
}

/** Answers gateways. A claim is on disk before it is granted: a voter that forgot one could let the effect fire twice. */
export function serveEffectVotes(parts: EffectVoteParts): void {
  const { circle, archive, vendors, effects } = parts;

  async function judge(caller: Caller): Promise<Verdict> {
    const lastClosed = await parts.lastClosed(caller.runId);
    return verdictOn(await archive.get(caller.runId), lastClosed, caller);
  }

  vendors.serve(AFFIRM, (callers) => {
    parts.assertFit();
    return Promise.all(callers.map(judge));
  });

  vendors.serve(CLAIM_EFFECT, async ({ caller, effect, attempt, released }, from) => {
    parts.assertFit();
    assertFronts(from, effect);
    const answer = { verdict: 'unknown' as Verdict, isGranted: false };
    await effects.change(effect, async (held) => {
      const known = await archive.get(effect.runId);
      const verdict = await judge({ ...caller, runId: effect.runId });
      answer.verdict = verdict === 'affirmed' && !(known && effects.knowsAllOf(known)) ? 'unknown' : verdict;
      if (answer.verdict !== 'affirmed') return held;
      const { store, isGranted } = grantClaim(releaseClaim(held, released), attempt);
      answer.isGranted = isGranted;
      return store;
    });
    if (answer.isGranted) await circle.disk.sync();
    return answer;
  });

  async function amend(
    from: Vendor,
    effect: Effect,
    change: (held: EffectClaim) => EffectClaim,
  ): Promise<object> {
    assertFronts(from, effect);
    // Nothing would ever sweep the row.
    if (!(await archive.get(effect.runId)))
      throw new FreeholdError('RUN_NOT_FOUND', 'This witness has no such run.');
    await effects.change(effect, change);
    await circle.disk.sync();
    return {};
  }
  vendors.serve(RELEASE_EFFECT, ({ effect, released }, from) =>
    amend(from, effect, (held) => releaseClaim(held, released)),
  );
  vendors.serve(DOUBT_EFFECT, (effect, from) => {
    parts.assertFit();
    return amend(from, effect, doubtClaim);
  });
}

/** One owner's gateway must not be able to raise doubts about the effects of another's. */
function assertFronts({ engagements }: Vendor, { upstream }: Effect): void {
  if (engagements.some((each) => termsOf(each).chain.upstream === upstream)) return;
  throw new FreeholdError('NOT_A_MEMBER', 'The circle has no grant for that upstream at this gateway.');
}
