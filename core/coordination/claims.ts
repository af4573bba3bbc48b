// Makes a hook's token unique in the circle. A claim that a majority of witnesses hold keeps every other hook from
// the token. It is only a pointer: whether its hook still has the token is for that run's journal to say.
import { randomBytes } from '../keys/cipher.ts';
import { pause } from '../node/clock.ts';
import { toHex } from '../protocol/bytes.ts';
import { finalityQuorum } from '../protocol/roster.ts';
import type { Circle } from './circle.ts';
import type { Claim } from './messages.ts';

const ATTEMPT_BYTES = 16;
const FIRST_RETRY_MS = 5;
const MAX_RETRY_MS = 500;

export type HookRef = Pick<Claim, 'runId' | 'hookId'>;

/** `gone` is for good: that attempt will never have the token. `claiming` is undecided. */
export type Vouched = 'holds' | 'claiming' | 'gone';

export interface Claimant {
  /** Asks the leader of the claim's run. */
  vouch(claim: Claim): Promise<Vouched>;
  /** Throws to end the wait. */
  assertWanted(): void;
}

export const isSameHook = (a: HookRef, b: HookRef): boolean => a.runId === b.runId && a.hookId === b.hookId;

/**
 * Resolves with nothing once the token is this hook's, or with the claim of the hook that holds it. It gives up the
 * hook's earlier attempts, so call it once at a time, and never for a hook whose creation is in the journal.
 */
export async function claimToken(
  circle: Circle,
  tokenHash: Uint8Array,
  hook: HookRef & { epoch: number },
  claimant: Claimant,
): Promise<Claim | undefined> {
  for (let tries = 0; ; tries++) {
    claimant.assertWanted();
    const claim: Claim = {
      ...hook,
      attempt: randomBytes(ATTEMPT_BYTES),
      atMs: Math.floor(circle.clock.wallMs()),
    };
    const grants = (held: Claim[]): boolean =>
      held.length > 0 && held.every((each) => isSameHook(each, hook));
    const answers = await circle.poll('claim', { tokenHash, claim }, { counts: grants }).then(
      (byWitness) => [...byWitness.values()],
      () => [],
    );
    if (answers.filter(grants).length >= finalityQuorum(circle.witnesses.length)) return undefined;

    // Attempts whose release was lost would otherwise split the witnesses between two hooks for good.
    const isSpent = (each: Claim): boolean => isSameHook(each, hook) && each.epoch <= hook.epoch;
    const spent = distinct([[claim], ...answers]).filter(isSpent);
    await Promise.all(spent.map((attempt) => releaseToken(circle, tokenHash, attempt)));
    for (const rival of distinct(answers).filter((each) => !isSameHook(each, hook))) {
      const vouched = await claimant
        .vouch(rival)
        .catch((error: unknown) => circle.note('Vouching for a claim', error));
      if (vouched === 'holds') return rival;
      if (vouched === 'gone') await releaseToken(circle, tokenHash, rival);
    }
    await pause(
      circle.clock,
      Math.min(FIRST_RETRY_MS * 2 ** tries, MAX_RETRY_MS) * (1 + circle.clock.random()),
    );
  }
}

/** Every hook that may hold the token, the latest first. */
export async function claimsOn(circle: Circle, tokenHash: Uint8Array): Promise<Claim[]> {
  return distinct([...(await circle.poll('claim', { tokenHash, claim: null })).values()]);
}

/** Never rejects: a claim that stays behind is released by whoever next wants the token. */
export async function releaseToken(
  circle: Circle,
  tokenHash: Uint8Array,
  hook: HookRef & { attempt?: Uint8Array },
): Promise<void> {
  const { runId, hookId, attempt = null } = hook;
  await circle
    .poll('release', { tokenHash, runId, hookId, attempt })
    .catch((error: unknown) => circle.note('Releasing a token', error));
}

function distinct(answers: Claim[][]): Claim[] {
  const byAttempt = new Map(answers.flat().map((claim) => [toHex(claim.attempt), claim]));
  return [...byAttempt.values()].sort((a, b) => b.atMs - a.atMs);
}
