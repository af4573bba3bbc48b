// Fixed values for examples and for the published vectors: changing one changes the vectors.
import { toHex } from '../../../core/protocol/bytes.ts';
import { Composer } from '../../../core/protocol/composer.ts';
import type { Commit, Entry, Op, Operation } from '../../../core/protocol/entry.ts';
import type { Envelope } from '../../../core/protocol/envelope.ts';
import { CONTRACT } from '../../../core/protocol/hash.ts';
import {
  hashManifest,
  type Header,
  type ManifestBody,
  signManifest,
} from '../../../core/protocol/manifest.ts';
import { keyPairFromSeed } from '../../../core/protocol/signature.ts';

export const filled = (byte: number, length = 32) => new Uint8Array(length).fill(byte);

export const RUN_ID = 'wrun_01ARZ3NDEKTSV4RRFFQ69G5FAV';
export const START_MS = 1_700_000_000_000;
export const EXECUTOR = keyPairFromSeed(filled(1));
export const GENESIS_KEY = filled(2);

const keyId = { type: 'epoch', epoch: 0 } as const;
export const INLINE: Envelope = { type: 'inline', keyId, nonce: filled(3, 24), ciphertext: filled(4, 20) };
export const BLOB: Envelope = { type: 'blob', keyId, nonce: filled(3, 24), infohash: filled(5), size: 5000 };

export function manifestOf(fields: Partial<Header> = {}, body: Partial<ManifestBody> = {}, by = EXECUTOR) {
  return signManifest(
    {
      runId: RUN_ID,
      genesisKey: GENESIS_KEY,
      term: 1,
      circle: filled(6),
      party: 'main',
      participants: ['main'],
      failover: [],
      policy: {
        ack: { type: 'local' },
        faultyWitnesses: 0,
        availability: 'best-effort',
        liveness: { graceMs: 5000, windowMs: 10_000, cooldownMs: 30_000 },
        readiness: 'declaration',
        checkpoint: { cosigners: [], quorum: 0 },
        cancellers: [],
        amendmentQuorum: 1,
        retentionMs: null,
      },
      ...fields,
    },
    {
      salt: filled(7, 16),
      contract: CONTRACT,
      specVersion: 8,
      workflow: 'order',
      code: { type: 'app', deployment: 'app' },
      vm: 'node',
      stepOwners: [],
      ...body,
    },
    by,
  );
}

const MANIFEST = manifestOf();
export const MANIFEST_HASH = hashManifest(MANIFEST.header);
const argsHash = filled(8);
const cut = { length: 2, treeHash: filled(9) };

/** One maker for each entry type. */
export const op = {
  start: (manifest = MANIFEST, input: Envelope | null = null): Op<'run.start'> => ({
    type: 'run.start',
    manifest,
    input,
    context: null,
    dynamicCode: null,
    attributes: [],
  }),
  begin: (): Operation => ({ type: 'run.begin' }),
  complete: (output: Envelope | null = null): Operation => ({
    type: 'run.end',
    outcome: { type: 'completed', output, argsHash },
  }),
  fail: (): Operation => ({
    type: 'run.end',
    outcome: { type: 'failed', error: null, errorCode: 'USER_ERROR' },
  }),
  cancel: (): Operation => ({
    type: 'run.end',
    outcome: { type: 'cancelled', reason: null, act: null },
  }),
  call: (id: string, input: Envelope | null = null): Op<'step.call'> => ({
    type: 'step.call',
    id,
    name: 'charge',
    argsHash,
    input,
  }),
  attempt: (id: string, attempt = 1): Operation => ({
    type: 'step.begin',
    id,
    attempt,
    owner: null,
    ack: null,
  }),
  end: (id: string, output: Envelope | null = null): Operation => ({
    type: 'step.end',
    id,
    output,
    act: null,
  }),
  error: (id: string, willRetry: boolean): Operation => ({
    type: 'step.error',
    id,
    error: null,
    willRetry,
    retryAtMs: null,
    act: null,
  }),
  sleep: (id: string): Operation => ({ type: 'sleep.begin', id, wakeAtMs: START_MS + 1 }),
  wake: (id: string): Operation => ({ type: 'sleep.end', id }),
  hook: (id: string): Operation => ({
    type: 'hook.await',
    id,
    argsHash,
    token: INLINE,
    tokenHash: filled(10),
    metadata: null,
    webhook: false,
    system: false,
    retainUntilMs: null,
    takenFrom: null,
    grant: null,
  }),
  conflict: (id: string): Operation => ({
    type: 'hook.conflict',
    id,
    argsHash,
    token: INLINE,
    holder: 'other',
  }),
  receive: (id: string): Operation => ({
    type: 'hook.receive',
    id,
    payload: INLINE,
    resume: null,
    act: null,
  }),
  dispose: (id: string): Operation => ({ type: 'hook.dispose', id, takenBy: null }),
  attributes: (id?: string): Operation => ({
    type: 'attributes.set',
    call: id === undefined ? null : { id, argsHash },
    step: null,
    changes: [{ key: 'tier', value: 'gold' }],
    reserved: false,
  }),
  openStream: (name: string): Operation => ({ type: 'stream.open', name, coreKey: filled(11) }),
  closeStream: (name: string): Operation => ({ type: 'stream.close', name, ...cut }),
  spawn: (runId: string): Operation => ({ type: 'child.spawn', runId, genesisKey: filled(12) }),
  join: (runId: string): Operation => ({ type: 'child.join', runId, checkpointHash: filled(13) }),
  amend: (previous: Uint8Array): Op<'manifest.ack'> => ({
    type: 'manifest.ack',
    previous,
    chainHead: filled(14),
    act: {
      act: { type: 'terms', run: { runId: RUN_ID, manifestHash: MANIFEST_HASH }, chain: [] },
      witnessSet: filled(21),
      signatures: [],
    },
  }),
  epoch: (epoch: number, closedKey: Uint8Array, streams: string[] = []): Operation => ({
    type: 'epoch.open',
    epoch,
    closed: { coreKey: closedKey, fork: 0, ...cut },
    streams: streams.map((name) => ({ name, ...cut })),
    coreKey: filled(15),
    executor: filled(16),
    basis: 'timeout',
  }),
  commitment: (): Operation => ({
    type: 'transcript.commit',
    seq: 1,
    stateHash: filled(17),
    intents: [],
    vm: 'node',
    bridge: null,
  }),
};

export const entryAt = (physicalMs: number, logical: number, operation: Operation): Entry => ({
  at: { physicalMs, logical },
  op: operation,
});

/** Entries a millisecond apart. */
export const stamped = (...ops: Operation[]) => ops.map((each, i) => entryAt(START_MS + i, 0, each));

/** A journal as its writer packs it: run.start alone, then one commit for each group. */
export function composed(...groups: Operation[][]): Commit[] {
  const { composer } = Composer.start(op.start(), START_MS);
  const commits = composer.take();
  for (const [i, group] of groups.entries()) {
    for (const each of group) composer.add(each, START_MS + i);
    commits.push(...composer.take());
  }
  return commits;
}

/** A value with its bytes in hex, so that a Buffer equals the Uint8Array it was made from. */
export function plain(value: unknown): any {
  if (value instanceof Uint8Array) return toHex(value);
  if (Array.isArray(value)) return value.map(plain);
  if (value === null || typeof value !== 'object') return value;
  return Object.fromEntries(Object.entries(value).map(([key, field]) => [key, plain(field)]));
}
