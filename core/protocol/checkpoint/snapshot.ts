// What it takes to verify a run from a position on. It grows with open work, epochs and streams, and not with history.
import { encode, type Infer, list, sorted, struct, uint, versioned } from '../codec.ts';
import { attributes, entry, type Entry, type Operation } from '../entry.ts';
import { digest } from '../hash.ts';
import { type Intent, intents } from '../intent.ts';
import type { Manifest } from '../manifest.ts';
import { ProtocolError } from '../protocol-error.ts';
import { transcriptState, type TranscriptState } from '../transcript.ts';

const MAX_LIVE_ENTRIES = 2 ** 20;

export const snapshot = versioned(
  'snapshot',
  1,
  struct({
    position: uint,
    state: transcriptState,
    /** The entries that still bear on what may follow, whole and in order. */
    live: list(struct({ position: uint, entry }), MAX_LIVE_ENTRIES),
    // What the others come to.
    attributes,
    steps: uint,
    children: uint,
  }),
);
export type Snapshot = Infer<typeof snapshot>;

/** `entries` is the whole prefix, from a journal or from an earlier checkpoint. Either gives the same. */
export function takeSnapshot(entries: Entry[], state: TranscriptState): Snapshot {
  /** By what they are about, and then by type. A later one of a type replaces the earlier. */
  const live = new Map<string, Map<string, number>>();
  const keep = (about: string, op: Operation, position: number): unknown =>
    live.set(about, (live.get(about) ?? new Map<string, number>()).set(op.type, position));
  const labels = new Map<string, string>();
  const counts = { steps: 0, children: 0 };

  for (const [position, { op }] of entries.entries()) {
    if (op.type === 'step.call') counts.steps++;
    if (op.type === 'child.spawn') counts.children++;
    const changes = op.type === 'run.start' ? op.attributes : op.type === 'attributes.set' ? op.changes : [];
    for (const { key, value } of changes) void (value === null ? labels.delete(key) : labels.set(key, value));

    const about = 'id' in op ? `${op.type.split('.')[0]} ${op.id}` : op.type;
    const bearing = bearingOf(op);
    if (bearing === 'ends') live.delete(about);
    else if (bearing !== 'none') keep(bearing === 'lasts' ? String(position) : about, op, position);
  }
  const positions = [...live.values()].flatMap((each) => [...each.values()]).sort((a, b) => a - b);
  return {
    position: entries.length,
    state,
    live: positions.map((position) => ({ position, entry: entries[position] as Entry })),
    attributes: sorted(labels, ([key]) => key).map(([key, value]) => ({ key, value })),
    ...counts,
  };
}

/** An entry `stands` until a later one of its type takes its place, or one `ends` what it is about. */
function bearingOf(op: Operation): 'lasts' | 'stands' | 'ends' | 'none' {
  switch (op.type) {
    case 'run.start':
    case 'run.begin':
    case 'run.end':
    case 'epoch.open':
    case 'stream.open':
    case 'stream.close':
    case 'mirror.begin':
    case 'mirror.end':
      return 'lasts';
    case 'transcript.commit':
    case 'manifest.ack':
    case 'step.call':
    case 'step.begin':
    case 'sleep.begin':
    case 'hook.await':
      return 'stands';
    case 'step.error':
      return op.willRetry ? 'stands' : 'ends';
    case 'hook.receive':
      // An approval that is decided stays open until it is disposed of.
      return op.act ? 'stands' : 'none';
    case 'step.end':
    case 'sleep.end':
    case 'hook.dispose':
      return 'ends';
    case 'hook.conflict':
    case 'attributes.set':
    case 'child.spawn':
    case 'child.join':
    case 'mirror.skip':
    case 'mirror.stamp':
      return 'none';
  }
}

export function liveIn<T extends Operation['type']>({ live }: Snapshot, type: T): Entry<T>[] {
  return live.flatMap((each) => (each.entry.op.type === type ? [each.entry as Entry<T>] : []));
}

export function manifestIn(of: Snapshot): Manifest {
  const [start] = liveIn(of, 'run.start');
  if (!start) throw new ProtocolError('FOLD_OUT_OF_ORDER', 'The snapshot lacks the start of its run.');
  return start.op.manifest;
}

/** The next intent: the calls that the last commitment declares. */
export const intentsIn = (of: Snapshot): Intent[] => liveIn(of, 'transcript.commit')[0]?.op.intents ?? [];

/** Keyed with the state, since anyone could guess the id of a sleep. */
export const hashIntents = (of: Snapshot): Uint8Array =>
  digest('next intent', of.state.chain, encode(intents, intentsIn(of)));
