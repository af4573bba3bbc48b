// A run as it stood after any entry: what the waterfall draws, and what `replay --at` prints.
import { stepDisplayName } from '@workflow/utils/parse-name';
import type { RunStatus } from '../../../core/protocol/transcript.ts';
import type { ShownEntry } from './shown.ts';

export interface Stretch {
  /** An attempt is `interrupted` if the step began again with no outcome recorded. */
  kind: 'queued' | 'running' | 'completed' | 'failed' | 'interrupted' | 'waiting';
  fromMs: number;
  /** Null while it lasts. */
  toMs: number | null;
}

/** A step, a sleep or a hook. */
export interface Span {
  kind: 'step' | 'sleep' | 'hook';
  id: string;
  name: string;
  status: 'pending' | 'running' | 'retrying' | 'waiting' | 'completed' | 'failed' | 'disposed' | 'conflict';
  attempts: number;
  wakeAtMs: number | null;
  stretches: Stretch[];
  /** When a hook received each payload. */
  receipts: number[];
  /** Of the entries that tell of it. */
  positions: number[];
}

export interface Band {
  epoch: number;
  /** The times of its first and last entries. An epoch that has none yet begins where the last one ended. */
  fromMs: number;
  toMs: number;
}

export interface Story {
  status: RunStatus;
  epoch: number;
  fromMs: number;
  toMs: number;
  endedAtMs: number | null;
  attributes: Map<string, string>;
  spans: Span[];
  bands: Band[];
  streams: Map<string, 'open' | 'closed'>;
}

export const isOpen = ({ stretches }: Span): boolean => stretches.at(-1)?.toMs === null;

export function storyOf(entries: ShownEntry[]): Story {
  const fromMs = entries[0]?.atMs ?? 0;
  const story: Story = {
    status: 'pending',
    epoch: 0,
    fromMs,
    toMs: fromMs,
    endedAtMs: null,
    attributes: new Map(),
    spans: [],
    bands: [],
    streams: new Map(),
  };
  // An id may return after its span has closed, and then names the new one.
  const latest = new Map<string, Span>();
  for (const [index, entry] of entries.entries()) {
    const { op, atMs, epoch, position } = entry;
    story.toMs = Math.max(story.toMs, atMs);
    story.epoch = epoch;
    const band = (story.bands[epoch] ??= { epoch, fromMs: atMs, toMs: atMs });
    // An `epoch.open` has the time of the entry before it, and says nothing of when the successor began.
    if (entries[index - 1]?.op.type === 'epoch.open') band.fromMs = atMs;
    band.toMs = story.toMs;

    if (op.type === 'run.begin') story.status = 'running';
    else if (op.type === 'run.end') Object.assign(story, { status: op.outcome.type, endedAtMs: atMs });
    else if (op.type === 'stream.open') story.streams.set(op.name, 'open');
    else if (op.type === 'stream.close') story.streams.set(op.name, 'closed');
    else if (op.type === 'run.start' || op.type === 'attributes.set') {
      for (const { key, value } of op.type === 'run.start' ? op.attributes : op.changes) {
        if (value === null) story.attributes.delete(key);
        else story.attributes.set(key, value);
      }
    } else if ('id' in op) {
      const name = `${op.type.split('.')[0]} ${op.id}`;
      const opened = spanOpenedBy(entry);
      if (opened) latest.set(name, opened);
      if (opened) story.spans.push(opened);
      const span = latest.get(name);
      span?.positions.push(position);
      if (span) advance(span, entry);
    }
  }
  return story;
}

function spanOpenedBy({ op }: ShownEntry): Span | undefined {
  const span = (kind: Span['kind'], id: string, name: string): Span => ({
    kind,
    id,
    name,
    status: 'waiting',
    attempts: 0,
    wakeAtMs: null,
    stretches: [],
    receipts: [],
    positions: [],
  });
  if (op.type === 'step.call') return span('step', op.id, stepDisplayName(op.name));
  if (op.type === 'sleep.begin') return span('sleep', op.id, 'sleep');
  if (op.type === 'hook.await')
    return span('hook', op.id, op.grant ? 'approval' : op.webhook ? 'webhook' : 'hook');
  return op.type === 'hook.conflict' ? span('hook', op.id, 'hook') : undefined;
}

function advance(span: Span, { op, atMs }: ShownEntry): void {
  const last = span.stretches.at(-1);
  const become = (status: Span['status'], ended?: Stretch['kind'], next?: Stretch['kind']): void => {
    span.status = status;
    if (last?.toMs === null)
      Object.assign(last, { toMs: atMs, kind: (last.kind === 'running' && ended) || last.kind });
    if (next) span.stretches.push({ kind: next, fromMs: atMs, toMs: null });
  };
  switch (op.type) {
    case 'step.call':
      return become('pending', undefined, 'queued');
    case 'step.begin':
      Object.assign(span, { attempts: op.attempt, wakeAtMs: null });
      return become('running', 'interrupted', 'running');
    case 'step.end':
      return become('completed', 'completed');
    case 'step.error':
      span.wakeAtMs = op.retryAtMs;
      return op.willRetry ? become('retrying', 'failed', 'queued') : become('failed', 'failed');
    case 'sleep.begin':
      span.wakeAtMs = op.wakeAtMs;
      return become('waiting', undefined, 'waiting');
    case 'sleep.end':
      return become('completed');
    case 'hook.await':
      return become('waiting', undefined, 'waiting');
    case 'hook.conflict':
      span.status = 'conflict';
      return void span.stretches.push({ kind: 'failed', fromMs: atMs, toMs: atMs });
    case 'hook.receive':
      return void span.receipts.push(atMs);
    case 'hook.dispose':
      return become('disposed');
  }
}

/** A few words on what an entry is about. `names` has the steps by id. */
export function subjectOf({ op }: ShownEntry, names: Map<string, string>): string {
  switch (op.type) {
    case 'run.end':
      return op.outcome.type;
    case 'step.call':
    case 'step.end':
      return names.get(op.id) ?? op.id;
    case 'step.begin':
      return `${names.get(op.id) ?? op.id}, attempt ${op.attempt}`;
    case 'step.error':
      return `${names.get(op.id) ?? op.id}, ${op.willRetry ? 'to be retried' : 'for good'}`;
    case 'attributes.set':
      return op.changes.map(({ key }) => key).join(', ');
    case 'stream.open':
    case 'stream.close':
      return op.name;
    case 'epoch.open':
      return `epoch ${op.epoch}, by ${op.basis}`;
    case 'mirror.begin':
      return op.app;
    case 'mirror.end':
      return op.code.type === 'app' ? op.code.deployment : op.code.infohash;
    case 'transcript.commit':
      return `${op.intents.length} ${op.intents.length === 1 ? 'call' : 'calls'} declared`;
    default:
      return 'id' in op ? op.id : '';
  }
}
