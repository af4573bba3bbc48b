// Which runs lack a holder that their tier asks for. A witness knows how far each holder has read it.
import type { Circle } from '../../../core/coordination/circle.ts';
import type { Contracts } from '../../../core/coordination/custody/contracts.ts';
import { custodianOf } from '../../../core/coordination/custody/shelf.ts';
import { NO_CUSTODIAN, shortfallSince } from '../../../core/coordination/custody/shortfall.ts';
import type { Vendors } from '../../../core/coordination/vendors/vendors.ts';
import type { Archive } from '../../../core/journal/archive.ts';
import { pause } from '../../../core/node/clock.ts';
import type { Contract } from '../../../core/protocol/custody/contract.ts';
import type { Feed } from '../feed.ts';
import type { CircleCatalogue } from './circle-catalogue.ts';
import type { Minutes } from './minutes.ts';

/** A holder that is well takes this long at most to reach what was there when the question came. */
const CATCH_UP_MS = 2000;
const LOOK_MS = 50;

export interface TierParts {
  circle: Circle;
  archive: Archive;
  vendors: Vendors;
  contracts: Contracts;
  feed: Feed;
  catalogue: CircleCatalogue;
  minutes: Minutes;
  hasFailed(contract: Contract): Promise<boolean>;
}

/** The change since which a holder has nothing, and why. Undefined if it has all that was asked about. */
type Lag = { since: number; reason: string } | undefined;

export function serveTiers(parts: TierParts): void {
  const { circle, archive } = parts;
  circle.serve('shortfall', async (tier) => {
    const look = await (tier === 'contracted' ? custodiansLag(parts) : executorsLag(parts));
    let lag = await look();
    for (let waitedMs = 0; lag && waitedMs < CATCH_UP_MS; waitedMs += LOOK_MS) {
      await pause(circle.clock, LOOK_MS);
      lag = await look();
    }
    return lag ? shortfallSince(archive, tier, lag.since, lag.reason) : { count: 0, runs: [], reason: null };
  });
}

/** Every executor must have the run, so the one that is furthest behind decides. */
function executorsLag({ circle, archive, feed }: TierParts): () => Lag {
  const { lastChange } = archive;
  const lagOf = (executor: string): Lag => {
    const name = circle.member(executor)?.name;
    if (!circle.isConnected(executor)) return { since: 0, reason: `${name} is unreachable.` };
    const since = feed.readers.get(executor) ?? 0;
    return since < lastChange ? { since, reason: `${name} is behind.` } : undefined;
  };
  return () =>
    circle
      .membersIn('executor')
      .flatMap((each) => lagOf(each) ?? [])
      .sort((a, b) => a.since - b.since)[0];
}

/** One custodian is enough, so the one that is furthest ahead decides. */
async function custodiansLag(parts: TierParts): Promise<() => Promise<Lag>> {
  const { vendors, contracts, catalogue, minutes } = parts;
  const hired = contracts.inForce.filter(({ lot }) => !lot);
  if (hired.length > 0) await catalogue.refresh();
  const { units } = catalogue;
  const lagOf = async (contract: Contract): Promise<Lag> => {
    const { name } = contract;
    if (!vendors.isLinked(custodianOf(contract))) return { since: 0, reason: `${name} is unreachable.` };
    if (await parts.hasFailed(contract)) return { since: 0, reason: `${name} failed its last audit.` };
    const held = Math.max(await minutes.heldUnder(contract), catalogue.firstUnit);
    return held < units
      ? { since: (await catalogue.lotAt(held)).change, reason: `${name} is behind, or its quota is used up.` }
      : undefined;
  };
  return async () => {
    const lags = await Promise.all(hired.map(lagOf));
    if (lags.includes(undefined)) return undefined;
    return (
      lags.flatMap((each) => each ?? []).sort((a, b) => b.since - a.since)[0] ?? {
        since: 0,
        reason: NO_CUSTODIAN,
      }
    );
  };
}
