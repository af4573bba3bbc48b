// The test takes the place of an executor, with its disk and its keys, and does what an honest one would not.
import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { propose } from '../../../core/coordination/finality.ts';
import { takeSeat } from '../../../core/coordination/seat.ts';
import { KeyStore } from '../../../core/journal/key-store.ts';
import { storedCore } from '../../../core/journal/pages.ts';
import { Keyholder } from '../../../core/keys/keyholder.ts';
import { journalSigner } from '../../../core/keys/run-keys.ts';
import { HANDOFF } from '../../../core/protocol/basis.ts';
import { encode, sorted } from '../../../core/protocol/codec.ts';
import { tenureIn } from '../../../core/protocol/dossier.ts';
import { commit, type Operation } from '../../../core/protocol/entry.ts';
import { READINESS } from '../../../core/protocol/epoch.ts';
import type { RawBlock } from '../../../core/protocol/page.ts';
import { Branch } from '../../../core/protocol/tree.ts';
import { configFile } from '../../../sdk/config.ts';
import { edits, fileOf, recordsIn, verifier } from '../../core/journal/exported.ts';
import { coded } from '../../core/protocol/coded.ts';
import { testNode } from '../../core/node/test-node.ts';
import { filled, op, stamped } from '../../core/protocol/samples.ts';
import { type Member, sharedCircle } from '../../support/circle.ts';
import { until } from '../../support/terminal.ts';
import { upstream } from '../../support/upstream.ts';

const circle = sharedCircle();

function branchOf(blocks: RawBlock[]) {
  const branch = new Branch();
  for (const { raw } of blocks) branch.add(raw);
  return branch;
}

async function impersonate({ data }: Member, runId: string) {
  const node = await testNode(data);
  const { circle, store, archive, membership } = await takeSeat(node, 'executor', configFile.parse({}));
  circle.serve('ping', () => ({ isReady: true, generation: null }));
  await until(() => circle.witnesses.every((witness) => circle.isConnected(witness)));
  const dossier = (await archive.get(runId))!;
  const keys = await new KeyStore(store).get(runId);
  const keyring = new Keyholder(membership.keyholder!).wrap(keys, tenureIn(dossier).id, circle.keyPair);
  const [{ structure, writer: secret }] = keys as [(typeof keys)[0]];
  const writer = journalSigner(secret!);
  const core = await store.openCore({ signer: writer.publicKey }, structure);
  node.onClose(() => core.close());
  const wholeCore = () => storedCore(store, { kind: 'journal', writer, structure }, core.length).page(0);
  return {
    circle,
    core,
    blocks: async () => (await wholeCore()).blocks,
    /** Proposes a closure that is in order but for its branch, and returns the reducer's objection. */
    async closeOnItsOwnBranch(genuine: RawBlock[]) {
      const { head, blocks } = await wholeCore();
      const basis = {
        type: 'handoff',
        signature: HANDOFF.sign(tenureIn(dossier).id, circle.keyPair),
      } as const;
      const answers = [
        ...(await circle.poll('seal', { credentials: dossier, basis, base: null }, { needed: 3 })).values(),
      ];
      const seals = sorted(
        answers.map(({ seal }) => seal!),
        ({ signer }) => signer,
      );
      const others = [
        ...seals.flatMap(({ seal }) => seal.heads),
        ...answers.flatMap(({ certified }) => certified),
      ];
      const relations = others.map((other) => ({
        coreKey: core.key,
        other,
        proof: branchOf(genuine.slice(0, other.length)).relate(branchOf(blocks)),
      }));
      const [coreKey, stateHash, executor] = [filled(1), filled(2), circle.keyPair.publicKey];
      const succession = {
        closes: tenureIn(dossier).id,
        heads: [head],
        basis: basis.type,
        coreKey,
        executor,
        term: 0,
        stateHash,
      };
      const readiness = READINESS.sign(succession, circle.keyPair);
      const closure = {
        type: 'closure',
        floor: null,
        adoption: null,
        signed: dossier.signed,
        succession,
        amended: null,
        readiness,
        examiners: [],
        basis,
        seals,
        relations,
      } as const;
      return (await propose(circle, closure)).refused;
    },
    append: (entry: Operation) =>
      store.append(core, [encode(commit, { position: 1, entries: stamped(entry) })], writer),
    truncate: (length: number) => (core as any).truncate(length, { keyPair: writer }),
    /** What each witness says to the core as it now stands. */
    async offer() {
      const page = await wholeCore();
      const shipment = {
        credentials: { ...dossier, keyring },
        pages: [{ page, warrant: null }],
        ending: null,
        timerNote: null,
        base: null,
        wantsVote: true,
      };
      const receipts = await Promise.all(
        circle.witnesses.map((witness) => circle.ask(witness, 'hold', shipment)),
      );
      return receipts.map((receipt) => (receipt.type === 'refused' ? receipt.reason : receipt.type));
    },
  };
}

it('lets the old key neither extend nor shorten a closed epoch', async () => {
  const api = await upstream('three');
  const [a, b] = await circle.executors({}, {});
  const runId = await a.start('errand', api.url, 'one', 'two', 'three');
  await api.reached('three');
  await circle.kill(a);
  await b.result(runId);
  const before = await circle.verified(runId, b);

  const old = await impersonate(a, runId);
  const refusals = Array(3).fill(expect.stringMatching(/^(sealed|other epoch)$/));
  await old.append(op.cancel());
  expect(await old.offer()).toEqual(refusals);
  await old.truncate(1);
  await old.append(op.cancel());
  expect(await old.offer()).toEqual(refusals);

  // A standby that has only the witnesses to learn from finds the same history.
  await circle.destroy(b);
  const [c] = await circle.executors({});
  expect(await circle.verified(runId, c)).toEqual(before);
  expect(before).toMatchObject({ status: 'completed', epochs: 2 });

  // Nor can anyone tell the change of hands otherwise in the export.
  const records = recordsIn(readFileSync(circle.shell.path('run.freehold'))).map(({ record }) => record);
  const verify = verifier();
  const closing = records.findIndex(({ type }) => type === 'succession');
  const accepted = [];
  for (const edited of edits(records[closing])) {
    // An edit that puts a set out of order cannot even be written.
    const isAccepted = await Promise.try(() => verify(fileOf(records.with(closing, edited)))).then(
      Boolean,
      () => false,
    );
    if (isAccepted) accepted.push(edited.certified);
  }
  // Only a signature beyond the quorum can go.
  const { succession } = records[closing].certified;
  expect(accepted).toEqual(
    accepted.map(() =>
      expect.objectContaining({ succession, signatures: [expect.anything(), expect.anything()] }),
    ),
  );
  for (const index of [1, closing])
    await expect(verify(fileOf(records.toSpliced(index, 1)))).rejects.toThrow(coded('EXPORT_INVALID'));
  expect((await verify(fileOf(records))).epochs).toBe(2);
});

it('takes a run from an executor that answers every challenge but signs a fork, and keeps the certified branch', async () => {
  const api = await upstream('three');
  const [a] = await circle.executors({});
  const args = [api.url, 'one', 'two', 'three'];
  const { runId } = await a.call('/v1/runs', { workflow: 'errand', args, ack: 'finalized' });
  await api.reached('three');
  await circle.kill(a);
  const rogue = await impersonate(a, runId);
  const { length } = rogue.core;
  const genuine = await rogue.blocks();
  await rogue.truncate(1);
  // Longer than the true history, and so the one that a naive successor would take.
  while (rogue.core.length <= length) await rogue.append(op.cancel());
  expect(await rogue.offer()).toEqual(Array(3).fill(expect.stringMatching(/^(conflict|sealed)$/)));
  expect(await rogue.closeOnItsOwnBranch(genuine)).toBe('final certificates');

  const [b] = await circle.executors({});
  expect((await b.result(runId)).result).toEqual(['one', 'two', 'three']);
  expect(api.names()).toEqual(['one', 'two', 'three', 'three']);
  expect((await circle.verified(runId, b)).successions).toMatchObject([{ executor: b.name, basis: 'fork' }]);
});

it("drops and counts a member's malformed and forged messages, and goes on", async () => {
  const api = await upstream('one');
  const [a, b] = await circle.executors({}, {});
  const witness = circle.at(circle.witnesses[0]!);
  const theirs = await a.start('errand', api.url);
  const runId = await b.start('errand', api.url, 'one');
  await api.reached('one');
  await circle.kill(a);
  const { circle: rogue } = await impersonate(a, theirs);
  const to = rogue.witnesses.find((peer) => rogue.member(peer)!.name === witness.name)!;
  const dropped = async () =>
    [
      ...(await (await witness.fetch('/metrics')).text()).matchAll(
        /^freehold_peer_messages_dropped_total\S* (\d+)/gm,
      ),
    ].reduce((sum, [, count]) => sum + Number(count), 0);

  const before = await dropped();
  for (const junk of [new Uint8Array(), Uint8Array.of(9, 9), new Uint8Array(1_000_000).fill(1)])
    await expect(rogue.peers.call(to, 'hold', junk, 10_000)).rejects.toThrow();
  const credentials = await until(() => rogue.ask(to, 'look', runId));
  const basis = { type: 'handoff', signature: new Uint8Array(64) } as const;
  expect((await rogue.ask(to, 'seal', { credentials, basis, base: null })).seal).toBeNull();
  expect((await dropped()) - before).toBe(4);

  api.release('one');
  expect((await b.result(runId)).result).toEqual(['one']);
  expect((await b.inspect(runId)).epoch).toBe(0);
});
