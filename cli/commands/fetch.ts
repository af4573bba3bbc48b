import { existsSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { contractsCalled } from '../../core/coordination/custody/contracts.ts';
import { subjectOf } from '../../core/coordination/custody/documents.ts';
import { type Held, pullLot, recover } from '../../core/coordination/custody/recovery.ts';
import { dataPath } from '../../core/node/data-directory.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { createLog } from '../../core/node/node.ts';
import { type CommonOptions, print } from '../output.ts';
import { executorIn, readRecoveryKeys } from '../recovery-keys.ts';
import { addressOf } from '../vendor-address.ts';
import { configFor } from './membership.ts';

export async function fetchHeld(
  name: string,
  origin: string,
  given: string,
  options: CommonOptions & { config?: string; recoveryKeys?: string; ca?: string },
): Promise<void> {
  const path = resolve(given);
  if (existsSync(path) || !existsSync(dirname(path)))
    throw new FreeholdError(
      'FILE_UNWRITABLE',
      `Cannot write ${given}: ${existsSync(path) ? 'it exists' : 'its folder does not exist'}.`,
    );
  const { circle, keyPair } =
    options.recoveryKeys === undefined
      ? (await executorIn(dataPath(options.data, process.env))).recovery
      : await readRecoveryKeys(options.recoveryKeys);
  const { network, log_level } = await configFor(options);
  const as = { circle, keyPair, log: createLog('custody', log_level) };
  const subject = await recover(await addressOf(origin, options.ca, network), as, async (recovery) => {
    const contract = contractsCalled(name, recovery.held).at(-1) as Held;
    await pullLot(recovery, contract, path);
    return subjectOf(contract);
  });
  print(options, { subject, path }, () => [`Wrote ${subject} to ${given}.`]);
}
