// The last resort: a new circle of one takes over the runs that have been copied from a custodian.
import type { Loss } from '../../core/coordination/custody/recovery.ts';
import type { Release } from '../../core/coordination/messages.ts';
import type { SubjectKeys } from '../../core/journal/subject-keys.ts';
import type { Membership } from '../../core/keys/membership.ts';
import { atMost } from '../../core/node/at-most.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import type { Node } from '../../core/node/node.ts';
import { signAdoption } from '../../core/protocol/adoption.ts';
import { admit, type Dossier, KEYRING, tenureIn } from '../../core/protocol/dossier.ts';
import type { KeyPair } from '../../core/protocol/signature.ts';
import type { ExecutorConfig } from './config.ts';
import { assemble, type Parts } from './parts.ts';
import type { WorkerWiring } from './queue/workers.ts';
import { openSession } from './world-service.ts';

const RUNS_AT_ONCE = 32;
/** These say something of this machine, and nothing of the run. */
const OWN_FAULTS = ['DISK_FULL', 'STORAGE_FAILED', 'SHUTTING_DOWN', 'TIMED_OUT', 'INTERNAL'];

export interface Adopted {
  runs: number;
  unfinished: number;
  lost: Loss[];
}

export interface Adoption {
  membership: Membership;
  signer: KeyPair;
  releases: Release[];
  pullSubjects: (into: SubjectKeys) => Promise<void>;
}

/** The node has the new circle's rosters, and the old one's runs in its archive. No step runs here. */
export async function adoptRuns(
  node: Node,
  config: ExecutorConfig,
  { membership, signer, releases, pullSubjects }: Adoption,
): Promise<Adopted> {
  let wire: (wiring: WorkerWiring) => void = () => undefined;
  const parts = await assemble(node, config, new Promise((resolve) => (wire = resolve)), membership);
  const { archive, blobs, store } = parts;
  node.onClose(() => parts.workers?.close());
  wire({ handler: openSession(parts).handler, webhookPort: 0 });
  await pullSubjects(parts.subjects.keys);
  const release = releases.find(({ party }) => party === membership.party);
  if (release && (await blobs.has(release.infohash))) await parts.releases.take(release, parts.circle.self);

  const adopted: Adopted = { runs: 0, unfinished: 0, lost: [] };
  const next = (after?: string): Promise<string[]> => archive.ids({ after, limit: 8 * RUNS_AT_ONCE });
  for (let ids = await next(); ids.length > 0; ids = await next(ids.at(-1))) {
    await atMost(RUNS_AT_ONCE, ids, async (runId) => {
      const dossier = (await archive.get(runId)) as Dossier;
      try {
        await adopt(parts, dossier, signer);
        adopted.runs++;
        if (!dossier.ending) adopted.unfinished++;
      } catch (error) {
        const { code, message } = FreeholdError.from(error);
        if (OWN_FAULTS.includes(code)) throw error;
        adopted.lost.push({ runId, reason: message });
        await archive.forget(runId);
      }
    });
  }
  await store.sync();
  return adopted;
}

async function adopt(parts: Parts, dossier: Dossier, signer: KeyPair): Promise<void> {
  const { circle, archive, standby, heir, journals, deployments, publishers } = parts;
  const { signed, keyring, amended, checkpoint, isPruned } = dossier;
  const { runId } = signed.header;
  const heads = dossier.tracks.map(({ head }) => head);
  const ready = await heir.prepare(
    { dossier, past: await standby.past(dossier), heads },
    { isAdoption: true },
  );
  const { code, stepOwners = [] } = (await journals.inheritances.manifestOf(dossier))?.body ?? {};
  if (code?.type === 'bundle' && publishers.trusts(code)) await deployments.learn(code, stepOwners);

  const last = signAdoption(
    { closes: tenureIn(dossier).id, heads, term: heir.term, ...ready },
    circle.roster,
    signer,
  );
  // Whoever signed the keys is no member of this circle.
  const { keyPair } = circle;
  const vouched = keyring && {
    ...keyring,
    signer: keyPair.publicKey,
    signature: KEYRING.sign(keyring.keys, keyPair),
  };
  const adopted = admit(undefined, { signed, last, keyring: vouched, amended }, circle.rosters);
  await archive.update(runId, (_, save) => save({ ...adopted, checkpoint, isPruned }));
  journals.outbox.add(runId);
}
