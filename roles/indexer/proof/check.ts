// From a circle's id to decrypted blocks. Every rule is that of core/protocol; this only puts them in order.
import { decryptBlock } from '../../../core/journal/blocks.ts';
import type { CoreRef } from '../../../core/journal/chain.ts';
import { assertPart, type Opened, openParts } from '../../../core/journal/checkpoint-parts.ts';
import { circleOfDid } from '../../../core/keys/did.ts';
import { isOfCircle } from '../../../core/protocol/basis.ts';
import { fromHex, sameBytes, toHex } from '../../../core/protocol/bytes.ts';
import { checkpointIn, verifyCheckpoint } from '../../../core/protocol/checkpoint/certificate.ts';
import { sameEpoch, type Succession, tenureOf, verifyHandover } from '../../../core/protocol/epoch.ts';
import { verifyHead } from '../../../core/protocol/head.ts';
import { verifyInclusion } from '../../../core/protocol/inclusion.ts';
import { verifyHeader } from '../../../core/protocol/manifest.ts';
import { ProtocolError } from '../../../core/protocol/protocol-error.ts';
import { circleOf, verifyRosters, witnessSetOf } from '../../../core/protocol/roster.ts';
import { type Cut, sameCut } from '../../../core/protocol/tree.ts';
import type { Excerpt, Proof } from './format.ts';

/** What the viewer knows of the circle from elsewhere. With witnesses named, not even its founder can forge a closure. */
export interface Anchor {
  circle: Uint8Array;
  witnessSet?: Uint8Array;
}

/** Takes a circle's id in hex, or its DID. */
export function anchorIn(text: string): Anchor | undefined {
  const key = text.trim().toLowerCase();
  const named = /^[0-9a-f]{64}$/.test(key) ? { circle: key } : circleOfDid(key);
  return named && { ...named, circle: fromHex(named.circle) };
}

const invalid = (why: string): ProtocolError => new ProtocolError('PROOF_INVALID', why);

/** Shows that the run is this circle's, and that each of its epochs was closed by those who could close it. */
export function checkChain({ rosters, signed, past }: Proof, runId: string, anchor: Anchor): void {
  const { header } = signed;
  const latest = rosters.at(-1)?.roster;
  if (!latest || !sameBytes(circleOf(latest.founder), anchor.circle))
    throw invalid(`The proof is not from circle ${toHex(anchor.circle).slice(0, 16)}.`);
  verifyRosters(anchor.circle, rosters);
  const { witnessSet } = anchor;
  if (witnessSet && !rosters.some(({ roster }) => sameBytes(witnessSetOf(roster), witnessSet)))
    throw invalid('The rosters in the proof never had the witnesses that the key names.');

  verifyHeader(signed);
  if (header.runId !== runId) throw invalid('The proof is of another run.');
  if (!rosters.some(({ roster }) => isOfCircle(header, roster)))
    throw invalid('The run was not started by an executor of the circle.');
  let { circle } = header;
  let last: Succession | undefined;
  for (const certified of past) {
    circle = circleOf(verifyHandover(circle, certified, rosters).founder);
    if (!sameEpoch(certified.succession.closes, tenureOf(header, last).id))
      throw invalid('A closure is not that of the epoch before it.');
    last = certified.succession;
  }
  if (!sameBytes(circle, anchor.circle)) throw invalid('The circle has not adopted the run.');
}

/** The entries that the run's checkpoint stands for, if the proof has one. */
export function checkBase({ base, signed, rosters, past, keys }: Proof): Opened | undefined {
  if (!base) return undefined;
  verifyCheckpoint(base.certificate, signed.header, rosters);
  const checkpoint = checkpointIn(base.certificate);
  if (!sameEpoch(checkpoint.epoch, tenureOf(signed.header, past[checkpoint.epoch.epoch - 1]?.succession).id))
    throw invalid('The checkpoint is of no epoch of the run.');
  const bytes = {
    snapshot: assertPart(base.snapshot, checkpoint.snapshot),
    capsule: assertPart(base.capsule, checkpoint.capsule),
  };
  return openParts(checkpoint, bytes, keys);
}

/** The blocks from `start`, decrypted. `end` is where a closure or the journal says that the core ends, if one does. */
export function checkExcerpt(
  excerpt: Excerpt | null,
  keys: Proof['keys'],
  { core, start, end }: { core: CoreRef; start: number; end?: Cut | undefined },
): Uint8Array[] {
  const key = keys[core.epoch]?.structure;
  if (!excerpt || !key || excerpt.start !== start)
    throw invalid('The proof lacks the blocks that were asked for.');
  const { head, blocks, inclusion } = excerpt;
  verifyHead(core.coreKey, head);
  if (end && !sameCut(head, end)) throw invalid('The blocks are not of the history that was kept.');
  verifyInclusion(head, start, blocks, inclusion);
  return blocks.map((raw, offset) => decryptBlock(core.coreKey, key, start + offset, raw));
}
