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

/** The cores of the roster's witnesses that the Autobase does not know. Every writer is an indexer, or will be. */
export function missingWriters({ members }: Roster, system: System): Uint8Array[] {
  const known = [...system.indexers.map(({ key }) => key), ...system.pendingIndexers];
  const writers = members.flatMap(({ role, writer }) => (role === 'witness' && writer ? [writer] : []));
  return writers.filter((writer) => !known.some((key) => sameBytes(key, writer)));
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
    if (event.type !== 'indexers') continue;
    for (const writer of unlessInvalid(() => writersToAdd(circle, event.rosters, host)) ?? [])
      await host.addWriter(writer, { indexer: true });
  }
}

function writersToAdd(circle: Uint8Array, chain: CertifiedRoster[], host: Host): Uint8Array[] {
  const roster = chain.at(-1)?.roster;
  if (!roster?.base || !sameBytes(roster.base, host.key)) return [];
  const missing = missingWriters(roster, host.system);
  if (missing.length > 0) verifyRosters(circle, chain);
  return missing;
}
