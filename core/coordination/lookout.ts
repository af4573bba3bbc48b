import type { Archive } from '../journal/archive.ts';
import { pause } from '../node/clock.ts';
import type { PeerId } from '../node/peers.ts';
import { type Basis, type Challenge, SILENCE } from '../protocol/basis.ts';
import { fromHex, toHex } from '../protocol/bytes.ts';
import { sorted } from '../protocol/codec.ts';
import { MIN_WINDOW_MS } from '../protocol/liveness.ts';
import type { Policy } from '../protocol/manifest.ts';
import { finalityQuorum } from '../protocol/roster.ts';
import type { Endorsement } from '../protocol/signature.ts';
import type { Circle } from './circle.ts';
import type { Follower } from './follower.ts';
import { DISMISSAL, type Takeovers } from './takeovers.ts';

const ANSWER_MARGIN_MS = 5000;

export interface Readiness {
  /** False to look at another executor only when the witnesses report one of its timers. */
  watchesUnasked: boolean;
  /** Whether it could serve a timer sooner than a leader that is merely busy. */
  hasFreeSlot(): boolean;
}

export interface LookoutParts {
  circle: Circle;
  archive: Archive;
  follower: Follower;
  takeovers: Takeovers;
  liveness: Policy['liveness'];
  readiness: Readiness;
}

/** Watches the other executors, and challenges one that is silent while it has unfinished runs. */
export function keepLookout(parts: LookoutParts): void {
  const { circle, liveness, readiness } = parts;
  const watched = new Set([circle.self]);
  const watchAll = (): void => {
    for (const executor of circle.membersIn('executor').filter((peer) => !watched.has(peer))) {
      watched.add(executor);
      circle.repeatUntilDone('Watching an executor', liveness.graceMs, async () => {
        if (circle.member(executor)) await watch(parts, executor);
        return !circle.member(executor);
      });
    }
  };
  if (readiness.watchesUnasked) {
    circle.on('change', watchAll);
    watchAll();
  }

  circle.repeat('Taking over from removed executors', liveness.windowMs, () => succeedTheRemoved(parts));

  const note = (error: unknown): void => circle.note('Following up an overdue timer', error);
  circle.serve('overdue', (challenge) => {
    const leader = toHex(challenge.executor);
    if (readiness.hasFreeSlot()) takeOverdueRun(parts, challenge).catch(note);
    // If its leader is gone, the other runs should not have to fall due one by one.
    if (!watched.has(leader) && circle.member(leader)?.role === 'executor') {
      watched.add(leader);
      void watch(parts, leader)
        .catch(note)
        .then(() => watched.delete(leader));
    }
    return {};
  });
}

async function succeedTheRemoved({ circle, archive, takeovers }: LookoutParts): Promise<void> {
  for (const { key } of circle.roster.former.filter(({ role }) => role === 'executor')) {
    for await (const { runId } of archive.unfinishedOf(key)) {
      const dossier = await archive.get(runId);
      if (dossier) void takeovers.inTurn(dossier, DISMISSAL);
    }
  }
}

/** Each witness reports for itself, so it is the report that completes a majority that finds one. */
async function takeOverdueRun(
  { circle, archive, follower, takeovers, liveness }: LookoutParts,
  challenge: Challenge,
): Promise<void> {
  const basis = challenge.only && (await timeoutCertificate(circle, challenge));
  if (!basis || !challenge.only) return;
  await follower.catchUp(liveness.graceMs);
  const dossier = await archive.get(challenge.only.runId);
  if (dossier) await takeovers.inTurn(dossier, basis);
}

export function answersPing(circle: Circle, peer: PeerId, deadlineMs: number): Promise<boolean> {
  return circle.ask(peer, 'ping', {}, { deadlineMs, isAlone: true }).then(
    ({ isReady }) => isReady,
    () => false,
  );
}

async function watch(
  { circle, archive, follower, takeovers, liveness }: LookoutParts,
  executor: PeerId,
): Promise<void> {
  if (await answersPing(circle, executor, liveness.graceMs)) return;
  // A run whose creation was acknowledged a moment ago may not have come down the feed yet.
  await follower.catchUp(liveness.graceMs);
  const challenge: Challenge = {
    circle: circle.id,
    executor: fromHex(executor),
    term: 0,
    windowMs: 0,
    only: null,
  };
  for await (const { term, windowMs } of archive.unfinishedOf(challenge.executor)) {
    challenge.term = Math.max(challenge.term, term);
    challenge.windowMs = Math.max(challenge.windowMs, windowMs, MIN_WINDOW_MS);
  }
  if (challenge.windowMs === 0) return;

  const basis = await timeoutCertificate(circle, challenge);
  if (!basis) return;
  circle.log.warn(
    { executor: circle.member(executor)?.name },
    'An executor is silent. Its runs are being taken over.',
  );
  await follower.catchUp(liveness.graceMs);
  for await (const { runId } of archive.unfinishedOf(challenge.executor)) {
    const dossier = await archive.get(runId);
    if (dossier) void takeovers.inTurn(dossier, basis);
  }
  await pause(circle.clock, liveness.cooldownMs);
}

export async function timeoutCertificate(circle: Circle, challenge: Challenge): Promise<Basis | undefined> {
  const attestations: Endorsement[] = [];
  const counts = (signature: Uint8Array | null, witness: PeerId): boolean => {
    const signer = fromHex(witness);
    if (!signature || !SILENCE.isSigned(challenge, signer, signature)) return false;
    attestations.push({ signer, signature });
    return true;
  };
  const deadlineMs = challenge.windowMs + ANSWER_MARGIN_MS;
  await circle.poll('challenge', challenge, { counts, deadlineMs, isAlone: true });
  if (attestations.length < finalityQuorum(circle.witnesses.length)) return undefined;
  return { type: 'timeout', challenge, attestations: sorted(attestations, ({ signer }) => signer) };
}
