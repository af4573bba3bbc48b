import { createReadStream } from 'node:fs';
import { open } from 'node:fs/promises';
import { Circle } from '../../core/coordination/circle.ts';
import { contractsCalled } from '../../core/coordination/custody/contracts.ts';
import {
  type Held,
  pullCircle,
  pullSubjects,
  recover,
  type Recovery,
} from '../../core/coordination/custody/recovery.ts';
import { buildInto, unpack } from '../../core/journal/backup/directory.ts';
import { BACKUP_MAGIC, CHUNK_BYTES, unframed } from '../../core/journal/backup/format.ts';
import { Store } from '../../core/journal/store.ts';
import { KEY_BYTES, randomBytes } from '../../core/keys/cipher.ts';
import { founding } from '../../core/keys/membership.ts';
import { dataPath } from '../../core/node/data-directory.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { createLog, type Node, openNode } from '../../core/node/node.ts';
import { unreadable } from '../../core/node/user-text.ts';
import { adoptingRoster } from '../../core/protocol/adoption.ts';
import { sameBytes, toHex } from '../../core/protocol/bytes.ts';
import { type CertifiedRoster, finalityQuorum, keysOf } from '../../core/protocol/roster.ts';
import { keyPairFromSeed } from '../../core/protocol/signature.ts';
import type { Adopted } from '../../roles/executor/adoption.ts';
import type { Config } from '../../sdk/config.ts';
import { joinCircle, keysIn, saveEnrolled } from '../enrolment.ts';
import { type CommonOptions, print } from '../output.ts';
import { readRecoveryKeys, type RecoveryKeys } from '../recovery-keys.ts';
import { addressOf } from '../vendor-address.ts';
import { configFor } from './membership.ts';

type Options = CommonOptions & {
  config?: string;
  name?: string;
  newCircle?: boolean;
  from?: string;
  contract?: string;
  ca?: string;
};

export async function restore(file: string, options: Options): Promise<void> {
  const data = dataPath(options.data, process.env);
  const { newCircle = false, from } = options;
  if (await isBackup(file)) {
    if (newCircle || from !== undefined || options.name !== undefined)
      throw new FreeholdError(
        'USAGE',
        `${file} is the backup of a node. --new-circle, --from and --name go with recovery keys.`,
      );
    await buildInto(data, (stage) =>
      unpack(unframed(createReadStream(file, { highWaterMark: CHUNK_BYTES })), stage),
    );
    return print(options, { restored: 'node', data }, () => [
      `Restored the node to ${data}. Start it only if the original is gone.`,
    ]);
  }

  const keys = await readRecoveryKeys(file);
  const config = await configFor(options);
  if (newCircle !== (from !== undefined))
    throw new FreeholdError(
      'USAGE',
      newCircle
        ? 'Name the custodian that holds the runs, with --from URL.'
        : 'Taking the runs from a custodian founds a new circle, and breaks their chain of authority for ever. If the witnesses are gone for good, add --new-circle. If they are not, leave out --from.',
    );
  if (from !== undefined) return foundAnew(data, keys, from, config, options);
  const { membership } = await joinCircle(data, keys.invite, config.name);
  print(options, { restored: 'executor', data, name: membership.name, circle: toHex(keys.circle) }, () => [
    `${data} can join the circle as ${membership.name}. Run \`freehold executor\`: the witnesses admit it, and it takes over the runs.`,
    'These keys admit one executor, so then write new ones with `freehold backup --recovery-keys`.',
  ]);
}

async function isBackup(path: string): Promise<boolean> {
  try {
    const file = await open(path);
    const { buffer } = await file.read(Buffer.alloc(BACKUP_MAGIC.length)).finally(() => file.close());
    return sameBytes(buffer, BACKUP_MAGIC);
  } catch (error) {
    throw unreadable(path, error);
  }
}

async function foundAnew(
  data: string,
  keys: RecoveryKeys,
  url: string,
  config: Config,
  options: Options,
): Promise<void> {
  const address = await addressOf(url, options.ca, config.network);
  const as = {
    circle: keys.circle,
    keyPair: keys.keyPair,
    log: createLog('restore', config.log_level),
  };
  const done = await buildInto(data, (stage) =>
    recover(address, as, (recovery) =>
      adoptFrom(recovery, contractToAdopt(recovery, options.contract), stage, keys, config),
    ),
  );
  const { circle, runs, unfinished, lost, heldUntil } = done;
  print(options, { restored: 'circle', data, adoptedFrom: toHex(keys.circle), ...done }, () => [
    `Founded circle ${circle.slice(0, 16)} in ${data}. It has adopted ${runs} runs, ${unfinished} of them unfinished.`,
    `The custodian last took data at ${heldUntil}. Steps that ended later will run again.`,
    ...lost.map(({ runId, reason }) => `${runId} is lost. ${reason}`),
    '',
    'Run `freehold executor`. Then add witnesses, hire vendors, get new grants, and write new recovery keys.',
  ]);
  if (lost.length > 0) process.exitCode = 1;
}

function contractToAdopt({ rosters, witnessesLinked, held }: Recovery, name: string | undefined): Held {
  const witnesses = keysOf((rosters.at(-1) as CertifiedRoster).roster, 'witness').length;
  if (witnessesLinked >= finalityQuorum(witnesses))
    throw new FreeholdError(
      'CIRCLE_ALIVE',
      `${witnessesLinked} of the circle's ${witnesses} witnesses are linked to the custodian, so its runs could go on in two places. Restore without --new-circle and --from.`,
    );
  const contract = (name === undefined ? held : contractsCalled(name, held)).findLast(({ lot }) => !lot);
  if (!contract)
    throw new FreeholdError('CONTRACT_NOT_FOUND', 'The custodian holds no copy of the whole circle.');
  return contract;
}

async function adoptFrom(
  recovery: Recovery,
  contract: Held,
  stage: string,
  { keyPair, keyholder, rotations, party, partySecret, bootstrap, liveness }: RecoveryKeys,
  config: Config,
): Promise<Adopted & { circle: string; heldUntil: string }> {
  const name = config.name ?? 'executor';
  async function withNode<T>(use: (node: Node) => Promise<T>): Promise<T> {
    const node = await openNode(stage, config, name);
    return use(node).finally(() => node.close());
  }
  const keys = await keysIn(stage);
  const signer = keyPairFromSeed(randomBytes(KEY_BYTES));
  const adopter = { founder: keys.keyPair, name, party, recovery: keyPair, signer };
  const first = adoptingRoster((recovery.rosters.at(-1) as CertifiedRoster).roster, adopter);

  const lost = await withNode(async (node) => {
    const store = await Store.open(node, keys.storeKey);
    Circle.begin(store, [...recovery.rosters, first]);
    return pullCircle(recovery, contract, node, store);
  });
  // The runs' keys are wrapped to the old secret, and their hook tokens hashed with it.
  const membership = {
    ...founding(keys, { name, party, bootstrap, liveness }),
    keyholder,
    rotations,
    partySecret,
  };
  const { adoptRuns } = await import('../../roles/executor/adoption.ts');
  const adopted = await withNode((node) =>
    adoptRuns(node, config, {
      membership,
      signer,
      releases: contract.fixtures.releases,
      pullSubjects: (into) => pullSubjects(recovery, contract, into),
    }),
  );
  await saveEnrolled(stage, { keys, membership });
  const heldUntil = new Date(Math.min(contract.takenAtMs, Date.now())).toISOString();
  return { circle: toHex(membership.circle), ...adopted, lost: [...lost, ...adopted.lost], heldUntil };
}
