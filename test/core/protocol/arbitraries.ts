// Every record, written out a second time, so that a field that a codec drops is noticed.
import fc from 'fast-check';
import { sorted } from '../../../core/protocol/codec.ts';
import type { Operation } from '../../../core/protocol/entry.ts';

type Any = fc.Arbitrary<any>;
type Fields = Record<string, Any>;

export const SEED = 20_261_218;

const record = (fields: Fields): Any => fc.record(fields, { noNullPrototype: true });
const variant = (type: string, fields: Fields = {}) => record({ type: fc.constant(type), ...fields });
const union = (variants: Record<string, Fields>) =>
  fc.oneof(...Object.entries(variants).map(([type, fields]) => variant(type, fields)));
const maybe = (item: Any) => fc.option(item, { freq: 3 });
const list = (item: Any) => fc.array(item, { maxLength: 3 });
const set = (item: Any, key?: string) => {
  const keyOf = (each: any) => (key ? each[key] : each);
  return fc
    .uniqueArray(item, { maxLength: 3, selector: (each) => String(keyOf(each)) })
    .map((items) => sorted(items, keyOf));
};
const fixed = (size: number) =>
  fc.nat(255).map((first) => Uint8Array.from({ length: size }, (_, i) => first + 7 * i));

const edges = [0, 0xfc, 0xfd, 0xffff, 0x1_0000, 2 ** 32 - 1, 2 ** 32, Number.MAX_SAFE_INTEGER];
const uint = fc.oneof(fc.constantFrom(...edges), fc.nat(300), fc.maxSafeNat());
const text = fc.oneof(
  fc.string({ maxLength: 8 }),
  fc.string({ unit: 'binary', maxLength: 8 }),
  fc.constant('\ufeff\ufffd'),
);
const bytes = fc.uint8Array({ maxLength: 40 });
const bool = fc.boolean();
const [hash, signature] = [fixed(32), fixed(64)];
const keys = set(hash);
const endorsement = record({ signer: hash, signature });
const endorsements = set(endorsement, 'signer');
const vm = fc.constantFrom('node', 'quickjs');
const ack = union({ local: {}, replicas: { count: uint }, survivable: {}, finalized: {} });
const hlc = record({ physicalMs: uint, logical: fc.nat(2 ** 32 - 1) });
const cut = { length: uint, treeHash: hash };
const hookRef = { runId: text, hookId: text };
const kind = fc.constantFrom('step', 'sleep', 'hook', 'attributes', 'end');
const intents = set(record({ kind, name: text, id: text, argsHash: hash }), 'id');

const sealing = { keyId: union({ epoch: { epoch: uint }, subject: { subject: hash } }), nonce: fixed(24) };
export const envelope = union({
  inline: { ...sealing, ciphertext: bytes },
  blob: { ...sealing, infohash: hash, size: uint },
});
const payload = maybe(envelope);

const terms = {
  participants: set(text),
  failover: keys,
  policy: record({
    ack,
    faultyWitnesses: uint,
    availability: fc.constantFrom('best-effort', 'mutual-stake', 'contracted'),
    liveness: record({ graceMs: uint, windowMs: uint, cooldownMs: uint }),
    readiness: fc.constantFrom('declaration', 'challenge'),
    checkpoint: record({ cosigners: keys, quorum: uint }),
    cancellers: keys,
    amendmentQuorum: uint,
    retentionMs: maybe(uint),
  }),
};
const header = record({
  runId: text,
  genesisKey: hash,
  executor: hash,
  term: uint,
  circle: hash,
  party: text,
  ...terms,
  bodyHash: hash,
});
export const manifest = record({
  header,
  signature,
  body: record({
    salt: fixed(16),
    contract: text,
    specVersion: uint,
    workflow: text,
    code: union({
      bundle: { infohash: hash, key: hash, publication: record({ by: endorsement, mark: hash }) },
      app: { deployment: text },
    }),
    vm,
    stepOwners: set(record({ step: text, party: text }), 'step'),
  }),
});

const id = text;
const run = record({ runId: text, manifestHash: hash });
const signed = { signer: hash, signature };
const remark = maybe(record({ digest: hash, sealed: envelope }));
const grant = record({ respondents: keys, quorum: uint, deadlineMs: maybe(uint) });
const amendment = record({ run, previous: hash, terms: record(terms) });
const certifiedAct = record({
  act: union({
    ballot: {
      ballot: record({ run, hookId: id, grant, matter: hash }),
      responses: set(record({ approves: bool, nonce: fixed(16), remark, ...signed }), 'signer'),
      outcome: maybe(fc.constantFrom('granted', 'rejected', 'expired')),
    },
    errand: {
      errand: record({ run, stepId: id, owner: text, call: hash }),
      claim: maybe(record({ attempt: uint, failures: uint, ...signed })),
      result: maybe(record({ status: fc.constantFrom('completed', 'failed'), value: payload, ...signed })),
    },
    cancellation: { run, remark, ...signed },
    terms: { run, chain: list(record({ amendment, signatures: endorsements })) },
  }),
  witnessSet: hash,
  signatures: endorsements,
});
const act = maybe(certifiedAct);
const OPERATIONS: Record<Operation['type'], Fields> = {
  'run.start': {
    manifest,
    input: payload,
    context: payload,
    dynamicCode: payload,
    attributes: set(record({ key: text, value: text }), 'key'),
  },
  'run.begin': {},
  'run.end': {
    outcome: union({
      completed: { output: payload, argsHash: hash },
      failed: { error: payload, errorCode: maybe(text) },
      cancelled: { reason: payload, act },
    }),
  },
  'step.call': { id, name: text, argsHash: hash, input: payload },
  'step.begin': { id, attempt: uint, owner: maybe(id), ack: maybe(ack) },
  'step.end': { id, output: payload, act },
  'step.error': { id, error: payload, willRetry: bool, retryAtMs: maybe(uint), act },
  'sleep.begin': { id, wakeAtMs: uint },
  'sleep.end': { id },
  'hook.await': {
    id,
    argsHash: hash,
    token: envelope,
    tokenHash: hash,
    metadata: payload,
    webhook: bool,
    system: bool,
    retainUntilMs: maybe(uint),
    takenFrom: maybe(record({ ...hookRef, workflow: text })),
    grant: maybe(grant),
  },
  'hook.conflict': { id, argsHash: hash, token: envelope, holder: text },
  'hook.receive': { id, payload, resume: maybe(record({ id, payloadHash: hash })), act },
  'hook.dispose': { id, takenBy: maybe(record(hookRef)) },
  'attributes.set': {
    call: maybe(record({ id, argsHash: hash })),
    step: maybe(record({ id, attempt: uint })),
    changes: list(record({ key: text, value: maybe(text) })),
    reserved: bool,
  },
  'stream.open': { name: text, coreKey: hash },
  'stream.close': { name: text, ...cut },
  'child.spawn': { runId: text, genesisKey: hash },
  'child.join': { runId: text, checkpointHash: hash },
  'manifest.ack': { previous: hash, chainHead: hash, act: certifiedAct },
  'epoch.open': {
    epoch: uint,
    closed: record({ coreKey: hash, fork: uint, ...cut }),
    streams: set(record({ name: text, ...cut }), 'name'),
    coreKey: hash,
    executor: hash,
    basis: fc.constantFrom('handoff', 'fork', 'timeout', 'adoption', 'dismissal'),
  },
  'transcript.commit': {
    seq: uint,
    stateHash: hash,
    intents,
    vm,
    bridge: maybe(record({ contract: text, stateHash: hash })),
  },
  'mirror.begin': { app: text, slot: uint },
  'mirror.skip': {},
  'mirror.stamp': { atMs: uint },
  'mirror.end': { code: variant('app', { deployment: text }) },
};
export const ENTRY_TYPES = Object.keys(OPERATIONS) as Operation['type'][];

export const operationOf = (type: Operation['type']): fc.Arbitrary<Operation> =>
  variant(type, OPERATIONS[type]);
export const entryOf = (type: Operation['type']) => record({ at: hlc, op: operationOf(type) });
export const commit = record({ position: uint, entries: list(record({ at: hlc, op: union(OPERATIONS) })) });

export const transcriptState = record({
  contract: text,
  manifestHash: hash,
  epoch: uint,
  coreKey: hash,
  seq: uint,
  clock: hlc,
  status: fc.constantFrom('pending', 'running', 'completed', 'failed', 'cancelled'),
  chain: hash,
  result: maybe(hash),
  steps: set(record({ id, attempt: uint, running: bool }), 'id'),
  sleeps: set(record({ id, wakeAtMs: uint }), 'id'),
  hooks: set(record({ id, tokenHash: hash }), 'id'),
  children: set(record({ id, genesisKey: hash }), 'id'),
  streams: set(record({ id, coreKey: hash }), 'id'),
});

const head = record({ signer: hash, fork: uint, ...cut, signature });
export const exportRecord = union({
  run: { signed: record({ header, signature }), successions: fc.nat(), base: fc.constant(null) },
  epoch: { head, structureKey: hash, payloadKey: maybe(hash) },
  stream: { head: maybe(head) },
  block: { raw: bytes },
  blob: { content: bytes },
});

export const runKeys = list(
  record({ structure: hash, payloads: maybe(hash), writer: maybe(hash), generation: uint }),
);
