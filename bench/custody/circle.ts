// A circle with one real witness, filled with runs that are only blocks: a custodian could not tell the difference.
import { randomBytes, randomUUID } from 'node:crypto';
import { basename, join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { Child } from '../../cli/cluster/child.ts';
import type { Process } from '../../cli/commands/serve.ts';
import { foundCircle, joinCircle } from '../../cli/enrolment.ts';
import { serveFirstAdmission } from '../../core/coordination/joining.ts';
import { type Seat, takeSeat } from '../../core/coordination/seat.ts';
import { statusOf } from '../../core/coordination/status.ts';
import { Keyholder } from '../../core/keys/keyholder.ts';
import { createInvite } from '../../core/keys/membership.ts';
import { newEpochKeys } from '../../core/keys/run-keys.ts';
import { atMost } from '../../core/node/at-most.ts';
import type { HostPort } from '../../core/node/network.ts';
import { openNode } from '../../core/node/node.ts';
import type { Contract } from '../../core/protocol/custody/contract.ts';
import type { Lot } from '../../core/protocol/custody/lot.ts';
import { tenureOf } from '../../core/protocol/epoch.ts';
import { CONTRACT } from '../../core/protocol/hash.ts';
import { coreKeyOf, signHead } from '../../core/protocol/head.ts';
import { type Policy, signManifest } from '../../core/protocol/manifest.ts';
import { isPageFull } from '../../core/protocol/page.ts';
import { keyPairFromSeed } from '../../core/protocol/signature.ts';
import { TreeHasher } from '../../core/protocol/tree.ts';
import { voteWhileAlone } from '../../roles/executor/circle/sole-vote.ts';
import { hire } from '../../roles/executor/custody/hire.ts';
import { configFile } from '../../sdk/config.ts';
import type { Place } from '../place.ts';
import { STOP_MS } from '../children.ts';

const POLL_MS = 100;

export interface Load {
  cores: number;
  blocks: number;
  blockBytes: number;
}

export interface Filled {
  /** Returns the last core. */
  fill(load: Load): Promise<Lot>;
  /** Starts a blind peer in a process of its own. */
  custodian(): Promise<Process>;
  restart(custodian: Process): Promise<Process>;
  /** Resolves once the custodian has told the witness that all of it is on its disk. */
  caughtUp(contract: Contract): Promise<Contract>;
  /** And waits for that. */
  hire(custodian: Process, lot?: Lot): Promise<Contract>;
  /** The milliseconds of one whole audit at the witness: drawing, asking and checking. */
  audit(contract: Contract): Promise<number>;
}

export async function withCircle<T>(
  place: Place,
  bootstrap: HostPort,
  use: (circle: Filled) => Promise<T>,
): Promise<T> {
  const root = join(place.cwd, randomUUID());
  const { keys, membership } = await foundCircle(join(root, 'founder'), { bootstrap: [bootstrap] });
  const invite = createInvite(keys, membership, { role: 'witness', expiresAtMs: Date.now() + 60_000 });
  await joinCircle(join(root, 'witness'), invite, 'witness');
  const config = configFile.parse({ log_level: 'error' });
  const node = await openNode(join(root, 'founder'), config, 'founder');
  const children = new Map<string, Child>();
  async function launch(role: string, name: string): Promise<Process> {
    await children.get(name)?.stop(STOP_MS);
    const child = new Child([role, '--data', join(root, name)], place);
    children.set(name, child);
    return (await child.ready)[0] as Process;
  }
  try {
    const seat = await takeSeat(node, 'executor', config);
    const { circle } = seat;
    serveFirstAdmission(circle);
    await voteWhileAlone(seat);
    await launch('witness', 'witness');
    while (!(await statusOf(circle)).quorum.ready) await delay(POLL_MS);
    const witness = circle.witnesses[0] as string;
    async function caughtUp(contract: Contract): Promise<Contract> {
      for (; ; await delay(POLL_MS)) {
        const said = await circle.ask(
          witness,
          'docket',
          { contract: contract.hash, from: 0 },
          { deadlineMs: 120_000 },
        );
        if (said.heldBytes === said.coveredBytes) return contract;
      }
    }
    return await use({
      async fill(load) {
        const lots: Lot[] = [];
        await atMost(64, Array.from({ length: load.cores }), async () =>
          lots.push(await addRun(seat, witness, load)),
        );
        return lots.at(-1) as Lot;
      },
      custodian: () => launch('blindpeer', randomUUID()),
      restart: ({ data }) => launch('blindpeer', basename(data)),
      async hire({ url }, lot) {
        const wanted = { name: randomUUID(), requestId: randomUUID(), url, ca: null, lot: lot ?? null };
        return caughtUp(await hire(seat, { ...wanted, network: 'private' }));
      },
      caughtUp,
      async audit({ hash }) {
        const began = performance.now();
        const result = await circle.ask(witness, 'audit', hash);
        if (result?.verdict !== 'pass') throw new Error(`An audit failed: ${result?.reason}`);
        return performance.now() - began;
      },
    });
  } finally {
    await Promise.all([node.close(), ...[...children.values()].map((child) => child.stop(STOP_MS))]);
  }
}

async function addRun(
  { circle, membership, liveness }: Seat,
  witness: string,
  { blocks, blockBytes }: Load,
): Promise<Lot> {
  const { keyPair } = circle;
  const writer = keyPairFromSeed(randomBytes(32));
  const policy: Policy = {
    ack: { type: 'survivable' },
    availability: 'best-effort',
    readiness: 'declaration',
    faultyWitnesses: 0,
    liveness,
    checkpoint: { quorum: 1, cosigners: [keyPair.publicKey] },
    cancellers: [],
    amendmentQuorum: 1,
    retentionMs: null,
  };
  const signed = signManifest(
    {
      runId: `wrun_${randomUUID()}`,
      genesisKey: coreKeyOf(writer.publicKey),
      term: 0,
      circle: circle.id,
      party: 'main',
      participants: ['main'],
      failover: [],
      policy,
    },
    {
      salt: randomBytes(16),
      contract: CONTRACT,
      specVersion: 0,
      workflow: '',
      stepOwners: [],
      code: { type: 'app', deployment: '' },
      vm: 'node',
    },
    keyPair,
  );
  const keyring = new Keyholder(membership.keyholder as Uint8Array).wrap(
    [newEpochKeys()],
    tenureOf(signed.header, null).id,
    keyPair,
  );
  const tree = new TreeHasher();
  for (;;) {
    const page = [];
    while (tree.length < blocks && !isPageFull(page.length, page.length * blockBytes)) {
      const raw = randomBytes(blockBytes);
      tree.add(raw);
      page.push({ raw, blobs: [] });
    }
    const head = signHead({ length: tree.length, treeHash: tree.hash() }, writer);
    const pages = [{ page: { head, blocks: page }, warrant: null }];
    const shipment = {
      credentials: { signed, last: null, amended: null, keyring },
      pages,
      ending: null,
      timerNote: null,
      base: null,
      wantsVote: true,
    };
    const { type } = await circle.ask(witness, 'hold', shipment, { deadlineMs: 120_000 });
    if (type !== 'taken') throw new Error(`The witness did not take a run: ${type}.`);
    if (tree.length === blocks)
      return {
        holding: { type: 'core', head },
        start: 0,
        count: blocks,
        bytes: blocks * blockBytes,
        largestBytes: blockBytes,
      };
  }
}
