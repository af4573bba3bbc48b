// How the witnesses of a certified roster become the Autobase's indexers.
import type Autobase from 'autobase';
import type { Host, System, View } from 'autobase';
import { sameBytes } from '../../../core/protocol/bytes.ts';
import { decode, encode } from '../../../core/protocol/codec.ts';
import { eventBlock } from '../../../core/protocol/coordination-events.ts';
import { unlessInvalid } from '../../../core/protocol/protocol-error.ts';
import { type CertifiedRoster, type Roster, verifyRosters } from '../../../core/protocol/roster.ts';

export const indexersBlock = (rosters: CertifiedRoster[]): Uint8Array =>
  encode(eventBlock, [{ type: 'indexers', rosters }]);

/** The keys whose signatures count now. There are none before the first block. */
export const signersOf = (base: Autobase): Uint8Array[] =>
  base.core.manifest?.signers.map(({ publicKey }) => publicKey) ?? [];

/** How the Autobase's writers differ from the roster's witnesses. Every writer is an indexer, or will be. */
export function writersToChange(roster: Roster, system: System): { add: Uint8Array[]; remove: Uint8Array[] } {
  const known = [...system.indexers.map(({ key }) => key), ...system.pendingIndexers];
  const wanted = roster.members.flatMap(({ key, writer }) =>
    writer && !(roster.leaver && sameBytes(key, roster.leaver)) ? [writer] : [],
  );
  const notIn = (all: Uint8Array[]) => (key: Uint8Array) => !all.some((each) => sameBytes(each, key));
  return { add: wanted.filter(notIn(known)), remove: known.filter(notIn(wanted)) };
}

/** Every witness must come to the same result, so this reads nothing but the block and the system. */
export async function applyBlock(
  circle: Uint8Array,
  block: Uint8Array,
  view: View,
  host: Host,
): Promise<void> {
  await view.append(block);
  // An error here would stop the Autobase of every witness, at every start.
  for (const event of unlessInvalid(() => decode(eventBlock, block)) ?? []) {
    const roster = event.type === 'indexers' && unlessInvalid(() => rosterIn(circle, event.rosters, host));
    if (!roster) continue;
    const { add, remove } = writersToChange(roster, host.system);
    // A block with an old roster may be ordered late. It must bring back no witness, and remove none that it never knew.
    for (const writer of add)
      if (!(await host.system.get(writer))) await host.addWriter(writer, { indexer: true });
    for (const writer of remove.filter((each) => hasLeft(roster, each) && host.removeable(each)))
      await host.removeWriter(writer);
  }
}

const hasLeft = ({ members, former }: Roster, core: Uint8Array): boolean =>
  [...members, ...former].some(({ writer }) => writer && sameBytes(writer, core));

function rosterIn(circle: Uint8Array, chain: CertifiedRoster[], host: Host): Roster | undefined {
  const roster = chain.at(-1)?.roster;
  if (!roster?.base || !sameBytes(roster.base, host.key)) return undefined;
  const { add, remove } = writersToChange(roster, host.system);
  if (add.length + remove.length === 0) return undefined;
  verifyRosters(circle, chain);
  return roster;
}
