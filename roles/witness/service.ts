import type { Circle } from '../../core/coordination/circle.ts';
import type { BlobHolder, Keeping } from '../../core/coordination/history/keeping.ts';
import { Holder, serveArchive } from '../../core/coordination/holder.ts';
import { serveExaminations } from '../../core/coordination/readiness.ts';
import type { Archive } from '../../core/journal/archive.ts';
import type { PeerId } from '../../core/node/peers.ts';
import { serveAdmissions } from './admissions.ts';
import { serveChallenges } from './challenges.ts';
import { serveCheckpoints } from './checkpoints.ts';
import { Expiries } from './expiries.ts';
import { Feed } from './feed.ts';
import { Finals, type Ledger, type Recapping } from './finals.ts';
import { Fitness } from './fitness.ts';
import { Neglect } from './neglect.ts';
import { servePetitions } from './petitions.ts';
import { Reconfiguration } from './reconfiguration.ts';
import { keepRepairing } from './repair.ts';
import { TokenClaims } from './token-claims.ts';
import { serveVotes } from './votes.ts';
import { Hearings } from './wake/hearings.ts';

export interface WitnessParts {
  circle: Circle;
  archive: Archive;
  blobs: BlobHolder;
  keeping?: Keeping;
  ledger: Ledger;
  recaps?: Recapping;
  /** When the witnesses change: copies what another has granted to gateways, and its keys of data subjects. */
  copyPromises: (from: PeerId) => Promise<unknown>;
  cooldownMs: number;
  /** Throws when the disk is too full for more blocks. */
  assertRoom: () => void;
}

/** A whole witness, on whatever network, disk and clock its circle has. The roster must name it already. */
export async function serveAsWitness(parts: WitnessParts): Promise<{
  finals: Finals;
  fitness: Fitness;
  hearings: Hearings;
  holder: Holder;
  feed: Feed;
  expiries: Expiries;
}> {
  const { circle, archive, blobs, ledger, cooldownMs, assertRoom } = parts;
  const holder = new Holder(circle, archive, blobs, parts.keeping);
  archive.presumesExpiry = true;
  serveArchive(circle, archive);
  const [fitness, finals] = await Promise.all([
    Fitness.open(circle),
    Finals.open(circle, ledger, parts.recaps),
  ]);
  const feed = await Feed.open({ circle, archive, blobs, fitness });
  const claims = new TokenClaims(circle, fitness);
  serveVotes({ circle, holder, finals, fitness, assertRoom });
  serveCheckpoints({ circle, holder, finals, fitness, assertRoom });
  const hearings = new Hearings(circle, archive);
  serveChallenges(circle, fitness, [hearings, new Neglect(circle, archive, finals.register)], cooldownMs);
  serveExaminations(circle, holder);
  servePetitions(circle, finals, fitness, blobs);
  serveAdmissions(circle, finals);
  circle.serve('ping', () => {
    assertRoom();
    return { isReady: !fitness.problem, generation: null };
  });
  const follower = keepRepairing({ circle, holder, fitness, feed });
  const expiries = new Expiries({ circle, archive, finals, fitness, follower });
  const copyPromises = (from: PeerId): Promise<unknown> =>
    Promise.all([claims.copyFrom(from), expiries.copyFrom(from), parts.copyPromises(from)]);
  new Reconfiguration({ circle, ledger, finals, fitness, follower, copyPromises }).start();
  return { finals, fitness, hearings, holder, feed, expiries };
}
