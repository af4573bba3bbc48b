import { afterAll, beforeAll, expect, it } from 'vitest';
import { encrypt } from '../../../core/keys/cipher.ts';
import { circleDidOf } from '../../../core/keys/did.ts';
import { toHex, toUtf8 } from '../../../core/protocol/bytes.ts';
import { decode, encode } from '../../../core/protocol/codec.ts';
import type { Envelope } from '../../../core/protocol/envelope.ts';
import { signHead } from '../../../core/protocol/head.ts';
import { circleOf } from '../../../core/protocol/roster.ts';
import { FencedWrites } from '../../../roles/indexer/follow/fenced.ts';
import { anchorIn } from '../../../roles/indexer/proof/check.ts';
import { proof, type Proof } from '../../../roles/indexer/proof/format.ts';
import { type Means, Refuted, verifyView, type View } from '../../../roles/indexer/proof/verify-view.ts';
import {
  certify,
  CIRCLE,
  rosterOf,
  STANDBY,
  STRANGER,
  THREE,
  WITNESSES,
} from '../../core/protocol/circle.ts';
import { filled, op, START_MS } from '../../core/protocol/samples.ts';
import { IndexerRig, serialised, written } from './rig.ts';

const rig = new IndexerRig();
const run = written({ input: serialised('tea'), attributes: { tier: 'iron' } });
const other = written();
let honest: Required<View>;
let means: Means;
let forgedBlob: Uint8Array;

beforeAll(async () => {
  await rig.start();
  const { ciphertext, ...sealed } = run.seal(serialised('large'));
  const infohash = await rig.blobs.put(ciphertext);
  const blob: Envelope = { ...sealed, type: 'blob', infohash, size: ciphertext.length };
  forgedBlob = encrypt(serialised('lying'), {
    key: run.keys[0]!.payloads,
    nonce: sealed.nonce,
    context: toUtf8(run.runId),
  });

  run.write(START_MS, op.begin(), op.call('a', blob), op.attempt('a')).say(START_MS, 'out', toUtf8('one'));
  const overrun = run.write(START_MS + 9, op.end('a')).journal.page();
  run.succeed(STANDBY, 3, certify).say(START_MS + 20, 'out', toUtf8('two'));
  await rig.archive.copies.add(overrun);
  await rig.file(
    run.write(START_MS + 30, op.attempt('a', 2), op.end('a'), op.complete(run.seal(serialised('done')))),
    other,
  );
  await new FencedWrites({ disk: rig.store } as never, rig.archive).note(
    run.past[0]!.succession.closes,
    overrun.head,
  );
  [honest, means] = [await rig.api.viewOf(run.runId), rig.api.means(CIRCLE)];
});
afterAll(() => rig.remove());

const refuted = (message: string | RegExp) =>
  expect.toSatisfy((error) => error instanceof Refuted && new RegExp(message).test(error.message));

it('proves every fact of a run that changed hands', async () => {
  expect(honest.payloads.map(({ fields }) => Object.values(fields)[0]!.value)).toEqual([
    'tea',
    'large',
    'done',
  ]);
  expect(honest.chunks[0]!.data.map(({ value }) => value)).toEqual(['one', 'two']);
  expect(honest.fenced).toMatchObject([
    { epoch: 0, start: 3, entries: [{ position: 6, op: { type: 'step.end' } }] },
  ]);
  expect(await verifyView(honest, means)).toEqual({
    runs: 1,
    closures: 1,
    entries: run.entries,
    payloads: 3,
    chunks: 2,
    fenced: 1,
  });
});

it('proves a row that the run has since gone beyond', async () => {
  const row = await rig.api.lists(other.runId);
  await rig.file(other.write(START_MS, op.begin()).succeed(STANDBY, 2, certify));
  expect(await verifyView({ row }, means)).toMatchObject({ entries: 1, closures: 0 });
});

it('refutes a change to any one field of the row, an epoch or an entry', async () => {
  const leaves = (value: unknown, path: string[] = []): string[][] =>
    value instanceof Object
      ? Object.entries(value).flatMap(([key, field]) => leaves(field, [...path, key]))
      : [path];
  const { row, epochs, streams, entries } = honest;
  const proofs = new Map<string, Promise<Uint8Array>>();
  const fetchProof: Means['fetchProof'] = (...asked) => {
    const key = JSON.stringify(asked);
    return proofs.get(key) ?? proofs.set(key, means.fetchProof(...asked)).get(key)!;
  };
  // Another id is another run, and more blocks than there are cannot be fetched.
  const paths = leaves({ row, epochs, streams, entries }).filter(
    ([, name]) => name !== 'runId' && name !== 'blocks',
  );
  expect(paths.length).toBeGreaterThan(150);
  for (const path of paths) {
    const view: any = structuredClone({ row, epochs, streams, entries });
    const holder = path.slice(0, -1).reduce((at, key) => at[key], view);
    const was = holder[path.at(-1)!];
    holder[path.at(-1)!] =
      typeof was === 'number' ? was + 1 : typeof was === 'string' ? `${was}!` : was === null ? 0 : !was;
    await expect(verifyView(view, { ...means, fetchProof }), path.join('.')).rejects.toThrow(Refuted);
  }
});

it.each<[string, (view: any) => unknown, string]>([
  ['an attribute that is added', ({ row }) => (row.attributes.vip = 'yes'), 'attributes.vip'],
  ['a row that rests on fewer blocks', ({ row }) => row.blocks--, 'summary'],
  ['an entry that is left out', ({ entries }) => entries.splice(3, 1), 'Entry 3'],
  ['an entry after the last', ({ entries }) => entries.push(entries[1]), 'not in the signed journal'],
  ['a takeover that is hidden', (view) => (view.epochs = ''), 'chain of epochs'],
  ['another input', ({ payloads }) => (payloads[0].fields.input.value = 'gin'), 'input of entry 0'],
  ['a payload where the entry has none', ({ payloads }) => (payloads[0].position = 1), 'input of entry 1'],
  ['another chunk', ({ chunks }) => (chunks[0].data[1].value = 'three'), 'Chunk 1'],
  ['chunks in another order', ({ chunks }) => chunks[0].data.reverse(), 'Chunk 0'],
  [
    'a stream that the run does not have',
    ({ chunks }) => (chunks[0].name = 'in'),
    'not in the signed stream',
  ],
  ['another fenced write', ({ fenced }) => (fenced[0].entries[0].op.id = 'b'), 'fenced write'],
  ['a kept block that is called fenced', ({ fenced }) => (fenced[0].start = 2), 'was kept'],
  ['a fenced write in an open epoch', ({ fenced }) => (fenced[0].epoch = 1), 'not closed'],
])('refutes %s', async (_, tamper, message) => {
  const view = structuredClone(honest);
  tamper(view);
  await expect(verifyView(view, means)).rejects.toEqual(refuted(message));
});

function tampering(tamper: (shown: Proof) => unknown): Means {
  return {
    ...means,
    async fetchProof(...asked) {
      const shown = decode(proof, await means.fetchProof(...asked));
      tamper(shown);
      return encode(proof, shown);
    },
  };
}

it.each<[string, (shown: Proof) => unknown, string]>([
  ['a changed block', ({ excerpt }) => excerpt && (excerpt.blocks[0]![9]! ^= 1), 'not at that place'],
  [
    'a head under another key',
    ({ excerpt }) => excerpt && (excerpt.head = signHead(excerpt.head, STRANGER)),
    "core's key",
  ],
  [
    'a closure that one witness signed',
    (shown) => (shown.past[0] = certify(shown.past[0]!.succession, WITNESSES.slice(0, 1))),
    'witnesses',
  ],
  ['no closure', (shown) => (shown.past = []), 'No closure opens epoch 1'],
  ['a closure twice', (shown) => shown.past.push(shown.past[0]!), 'not that of the epoch before'],
  ['a roster that nobody signed', (shown) => (shown.rosters[0]!.roster = rosterOf(1)), 'Roster 0'],
  ['a header of another run', (shown) => (shown.signed = other.shipment().credentials.signed), 'another run'],
  [
    'a header by a stranger',
    (shown) => (shown.signed = written({ runId: run.runId }, STRANGER).shipment().credentials.signed),
    'not started by an executor',
  ],
  ['another key to the blocks', (shown) => (shown.keys[1]!.structure = filled(1)), 'summary'],
  ['another key to the payloads', (shown) => (shown.keys[0]!.payloads = filled(1)), 'input of entry 0'],
])('refutes a proof with %s', async (_, tamper, message) => {
  await expect(verifyView(honest, tampering(tamper))).rejects.toEqual(refuted(message));
});

it("refutes a blob that the indexer sealed itself, under the run's own key", async () => {
  const view = structuredClone(honest);
  view.payloads[1]!.fields.input!.value = 'lying';
  const forging = tampering((proof) => proof.blobs.length && (proof.blobs = [forgedBlob]));
  await expect(verifyView(view, forging)).rejects.toEqual(refuted('lacks blob'));
});

it("refutes the deposed executor's history, though that is signed", async () => {
  const fenced = honest.fenced[0]!.head;
  const fetchProof: Means['fetchProof'] = (runId, query) =>
    means.fetchProof(runId, query.epoch === 0 && !query.stream ? { ...query, fenced } : query);
  await expect(verifyView(honest, { ...means, fetchProof })).rejects.toEqual(
    refuted('history that was kept'),
  );
});

it('takes the key that the viewer gives, and no other', async () => {
  const under = (key: string) => verifyView({ row: honest.row }, { ...means, anchor: anchorIn(key)! });
  for (const key of [` ${toHex(CIRCLE).toUpperCase()}\n`, circleDidOf(THREE)])
    expect((await under(key)).runs).toBe(1);
  await expect(under(toHex(circleOf(STRANGER.publicKey)))).rejects.toEqual(refuted('not from circle'));
  await expect(under(circleDidOf(rosterOf(5)))).rejects.toEqual(refuted('never had the witnesses'));
  expect(anchorIn('abc')).toBeUndefined();
});
