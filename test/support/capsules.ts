import { buildCapsule, capsule, expandCapsule } from '../../core/protocol/checkpoint/capsule.ts';
import { snapshot, takeSnapshot } from '../../core/protocol/checkpoint/snapshot.ts';
import { decode, encode } from '../../core/protocol/codec.ts';
import type { Entry } from '../../core/protocol/entry.ts';
import { Transcript } from '../../core/protocol/transcript.ts';

export function foldOf([first, ...rest]: Entry[]) {
  const transcript = Transcript.start(first!);
  for (const entry of rest) transcript.apply(entry);
  return transcript;
}

/** Both parts as their encodings give them back. `state` is that of the true history, which a capsule cannot be folded to. */
export function partsFor(entries: Entry[], state = foldOf(entries).snapshot()) {
  const taken = decode(snapshot, encode(snapshot, takeSnapshot(entries, state)));
  return { taken, built: decode(capsule, encode(capsule, buildCapsule(entries, taken))) };
}

export function throughCapsule(entries: Entry[]) {
  const { taken, built } = partsFor(entries);
  return expandCapsule(built, taken);
}
