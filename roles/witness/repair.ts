// A witness follows the others, to make good what it missed while it was down, or before it existed.
import type { Circle } from '../../core/coordination/circle.ts';
import { Follower } from '../../core/coordination/follower.ts';
import type { Holder } from '../../core/coordination/holder.ts';
import { pause } from '../../core/node/clock.ts';
import type { PeerId } from '../../core/node/peers.ts';
import { sameBytes } from '../../core/protocol/bytes.ts';
import { CAUGHT_UP } from '../../core/protocol/coordination-events.ts';
import { type Dossier, tenureIn } from '../../core/protocol/dossier.ts';
import { finalityQuorum } from '../../core/protocol/roster.ts';
import { certifyRosters } from './admissions.ts';
import type { Feed } from './feed.ts';
import type { Finals, Ledger } from './finals.ts';
import type { Fitness } from './fitness.ts';
import type { TokenClaims } from './token-claims.ts';

const FOLLOW_MS = 1000;
const SETTLE_IN_MS = 50;

export interface RepairParts {
  circle: Circle;
  holder: Holder;
  ledger: Ledger;
  finals: Finals;
  fitness: Fitness;
  feed: Feed;
  claims: TokenClaims;
  copyEffects: (from: PeerId) => Promise<void>;
}

export function keepRepairing(parts: RepairParts): void {
  const { circle, holder, fitness, feed } = parts;
  async function onRun(theirs: Dossier, from: PeerId): Promise<void> {
    const isOneHistory = await holder.absorb(theirs, from);
    // A newcomer stands in for votes that it cannot count. Where they conflict, it must not pick a side,
    // nor take the side that an elder happens to hold while it abstains.
    if ((isOneHistory && !theirs.abstains) || !fitness.isCopying) return;
    await holder.archive.update(theirs.signed.header.runId, (ours, save) => {
      if (ours && tenureIn(ours).id.epoch === tenureIn(theirs).id.epoch) save({ ...ours, abstains: true });
    });
  }
  const follower = new Follower(circle, {
    onRun,
    onRelease: (release, from) => feed.keep(release, from),
    releasedAtMs: () => feed.releasedAtMs,
  });
  follower.start(FOLLOW_MS);
  void settleIn(parts, follower);
}

/**
 * A newcomer votes once it has all that a majority of the witnesses before it hold. They have seen the roster
 * that names it by the time they answer, so nothing more can be certified without counting it.
 */
async function settleIn(parts: RepairParts, follower: Follower): Promise<void> {
  const { circle, ledger, finals, fitness, claims } = parts;
  const { keyPair } = circle;
  const copied = new Set<PeerId>();
  const isNewcomer = (): boolean => sameBytes(circle.roster.newcomer ?? new Uint8Array(), keyPair.publicKey);

  async function copyFrom(witness: PeerId): Promise<void> {
    await follower.pull(witness);
    await claims.copyFrom(witness);
    await parts.copyEffects(witness);
    if (await follower.settleArrears(witness)) copied.add(witness);
  }
  async function advance(): Promise<void> {
    const elders = circle.witnesses.filter((witness) => witness !== circle.self);
    if (fitness.isCopying) {
      await Promise.allSettled(
        elders.filter((elder) => !copied.has(elder) && circle.isConnected(elder)).map(copyFrom),
      );
      const knowsClosures = finals.roster.version >= circle.roster.version;
      if (copied.size >= finalityQuorum(elders.length) && knowsClosures) await fitness.record('caught up');
    }
    if (fitness.problem || !ledger.isIndexer) return;
    if (finals.roster.newcomer)
      await finals.propose({ type: 'witness.ready', signature: CAUGHT_UP.sign(circle.witnessSet, keyPair) });
    await certifyRosters(circle, finals);
  }
  while (!circle.isClosed && isNewcomer()) {
    await advance().catch((error: unknown) => circle.note('Joining the witnesses', error));
    await pause(circle.clock, SETTLE_IN_MS);
  }
}
