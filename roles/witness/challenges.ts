import type { Circle } from '../../core/coordination/circle.ts';
import { answersPing } from '../../core/coordination/lookout.ts';
import { pause } from '../../core/node/clock.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import type { PeerId } from '../../core/node/peers.ts';
import { type Challenge, SILENCE } from '../../core/protocol/basis.ts';
import { sameBytes, toHex } from '../../core/protocol/bytes.ts';
import { MAX_WINDOW_MS, PINGS_PER_WINDOW, type Watch, watchOn } from '../../core/protocol/liveness.ts';
import type { Fitness } from './fitness.ts';

const MAX_CHALLENGES_PER_MEMBER = 256;

/** Asks a challenged executor itself, for the whole window by its own timer, before it says that one is silent. */
export function serveChallenges(
  circle: Circle,
  fitness: Fitness,
  /** Each judges one kind of duty that a challenge of a single run may be about. */
  judges: { upholds(challenge: Challenge): Promise<boolean> }[],
  cooldownMs: number,
): void {
  const { clock } = circle;
  const watches = new Map<PeerId, Watch>();
  const open = new Map<PeerId, number>();

  circle.serve('challenge', async (challenge, from) => {
    fitness.assertFit();
    const executor = toHex(challenge.executor);
    const { windowMs } = challenge;
    if (
      !sameBytes(challenge.circle, circle.id) ||
      circle.member(executor)?.role !== 'executor' ||
      windowMs > MAX_WINDOW_MS
    )
      throw new FreeholdError(
        'REQUEST_INVALID',
        'The challenge names no executor of this circle, or too long a window.',
      );
    if ((open.get(from) ?? 0) >= MAX_CHALLENGES_PER_MEMBER) return null;

    const watch = watches.get(executor) ?? { answeredAtMs: -Infinity };
    watches.set(executor, watch);
    const openedAtMs = clock.monotonicMs();
    open.set(from, (open.get(from) ?? 0) + 1);
    try {
      for (const judge of challenge.only ? judges : [])
        if (await judge.upholds(challenge)) return SILENCE.sign(challenge, circle.keyPair);
      if (challenge.only) return null;
      for (let asked = 0; ; asked++) {
        const next = watchOn(watch, { openedAtMs, windowMs, cooldownMs, asked }, clock.monotonicMs());
        if (next !== 'ask') return next === 'attest' ? SILENCE.sign(challenge, circle.keyPair) : null;
        void answersPing(circle, executor, windowMs).then((isAlive) => {
          if (isAlive) watch.answeredAtMs = clock.monotonicMs();
        });
        await pause(clock, Math.ceil(windowMs / PINGS_PER_WINDOW));
      }
    } finally {
      open.set(from, (open.get(from) ?? 1) - 1);
    }
  });
}
