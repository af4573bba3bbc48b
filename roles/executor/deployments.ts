import { workflowDisplayName } from '@workflow/utils/parse-name';
import type { BlobStore } from '../../core/blobs/blob-store.ts';
import { infohashOf } from '../../core/blobs/infohash.ts';
import {
  type Bundle,
  escapes,
  openBundle,
  sealBundle,
  unpackBundle,
  workflowNames,
} from '../../core/engine/bundle.ts';
import { isBundleId } from '../../core/engine/world/calls.ts';
import { BlobNames, DEPLOYED } from '../../core/journal/blob-names.ts';
import type { Store } from '../../core/journal/store.ts';
import type { Table } from '../../core/journal/tables.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { KeyedLock } from '../../core/node/keyed-lock.ts';
import type { PeerId } from '../../core/node/peers.ts';
import { didYouMean } from '../../core/node/suggest.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { fixed, type Infer, struct, text, uint, versioned } from '../../core/protocol/codec.ts';
import { hash32 } from '../../core/protocol/hash.ts';
import { type Code, publication, stepOwners, type StepOwners } from '../../core/protocol/manifest.ts';
import type { Publishers } from './publishers.ts';

const CURRENT = 'current';
const MAX_NAMES_LISTED = 50;

export const deployment = versioned(
  'deployment',
  1,
  // `atMs` orders the deployments of a party.
  struct({
    infohash: hash32,
    key: fixed(32),
    publication,
    atMs: uint,
    sdkVersion: text(64),
    workflows: workflowNames,
    stepOwners,
    escapes,
  }),
);
export type Deployment = Infer<typeof deployment>;
export type BundleCode = Extract<Code, { type: 'bundle' }>;

export const codeOfDeployment = ({ infohash, key, publication: by }: Deployment): BundleCode => ({
  type: 'bundle',
  infohash,
  key,
  publication: by,
});

/** The bundles that this node holds, and the one on which new runs start. Old ones stay for their runs. */
export class Deployments {
  readonly #store: Store;
  readonly #blobs: BlobStore;
  readonly #table: Table<Deployment>;
  readonly #learning = new KeyedLock();
  #current: Deployment | undefined;

  private constructor(store: Store, blobs: BlobStore) {
    this.#store = store;
    this.#blobs = blobs;
    this.#table = store.tables.table('deployments', deployment);
  }

  static async open(store: Store, blobs: BlobStore): Promise<Deployments> {
    const deployments = new Deployments(store, blobs);
    deployments.#current = await deployments.#table.get(CURRENT);
    return deployments;
  }

  get current(): Deployment | undefined {
    return this.#current;
  }

  /** Stores a bundle, once `tryOut` has shown that it loads. It is not yet current. */
  async stage(
    packed: Uint8Array,
    publishers: Publishers,
    tryOut: (deploymentId: string, bundle: Bundle) => Promise<StepOwners>,
  ): Promise<Deployment> {
    const bundle = unpackBundle(packed);
    const { key, sealed } = sealBundle(packed);
    const infohash = infohashOf(sealed);
    const published = { infohash, key, publication: publishers.publish(infohash) };
    publishers.assertTrusted(published);
    const owners = await tryOut(toHex(infohash), bundle);
    await this.#blobs.put(sealed);
    const atMs = Math.max(Date.now(), (this.#current?.atMs ?? 0) + 1);
    return { ...published, atMs, ...summaryOf(bundle), stepOwners: owners };
  }

  /** Makes a bundle current, unless a later one is. */
  async adopt(next: Deployment, from?: PeerId): Promise<void> {
    await this.#blobs.hold(next.infohash, from);
    new BlobNames(this.#store).add(DEPLOYED, [next.infohash]);
    // It may have been released with the last run that named it.
    await this.#blobs.hold(next.infohash, from);
    this.#table.put(toHex(next.infohash), next);
    if (next.atMs > (this.#current?.atMs ?? 0)) this.#table.put(CURRENT, (this.#current = next));
    await this.#store.sync();
  }

  /** For the bundle of this party's run that was taken over, on which that run may start others. */
  learn(code: BundleCode, owners: StepOwners): Promise<void> {
    const id = toHex(code.infohash);
    return this.#learning.run(id, async () => {
      if (await this.#table.get(id)) return;
      new BlobNames(this.#store).add(DEPLOYED, [code.infohash]);
      this.#table.put(id, { ...code, atMs: 0, ...summaryOf(await this.load(code)), stepOwners: owners });
    });
  }

  async load({ infohash, key }: BundleCode): Promise<Bundle> {
    return openBundle(await this.#blobs.get(infohash), key);
  }

  /** What an SDK deployment id stands for. A bundle must be here, and must have `workflow` if that is given. */
  async find(deploymentId: string, workflow?: string): Promise<{ code: Code; bundle?: Deployment }> {
    if (!isBundleId(deploymentId)) return { code: { type: 'app', deployment: deploymentId } };
    const isCurrent = this.#current && toHex(this.#current.infohash) === deploymentId;
    const found = isCurrent ? this.#current : await this.#table.get(deploymentId);
    if (!found)
      throw new FreeholdError('DEPLOYMENT_NOT_FOUND', `No bundle ${deploymentId} has been deployed here.`);
    if (workflow !== undefined && !found.workflows.includes(workflow))
      throw unknownWorkflow(workflow, found.workflows);
    return { code: codeOfDeployment(found), bundle: found };
  }
}

const summaryOf = (bundle: Bundle): Pick<Deployment, 'sdkVersion' | 'workflows' | 'escapes'> => ({
  sdkVersion: bundle.sdkVersion,
  workflows: bundle.workflows,
  escapes: bundle.escapes,
});

/** The SDK's full name for a workflow that a user named by its function, or in full. */
export function resolveWorkflow(name: string, { workflows }: Deployment): string {
  const matches = workflows.filter((workflow) => isNamed(workflow, name));
  if (matches.length > 1) {
    const message = `${matches.length} workflows are called ${name}. Name one in full: ${matches.join(', ')}.`;
    throw new FreeholdError('WORKFLOW_AMBIGUOUS', message, { details: { workflows: matches } });
  }
  if (!matches[0]) throw unknownWorkflow(name, workflows);
  return matches[0];
}

function isNamed(workflow: string, name: string): boolean {
  return workflow === name || workflowDisplayName(workflow) === name;
}

function unknownWorkflow(name: string, workflows: string[]): FreeholdError {
  const known = (name.startsWith('workflow//') ? workflows : workflows.map(workflowDisplayName)).toSorted();
  const more = known.length > MAX_NAMES_LISTED ? ` and ${known.length - MAX_NAMES_LISTED} more` : '';
  return new FreeholdError(
    'WORKFLOW_UNKNOWN',
    `There is no workflow ${JSON.stringify(name)}.${didYouMean(name, known)} The deployed ones are ${known.slice(0, MAX_NAMES_LISTED).join(', ')}${more}.`,
    { details: { workflows: known } },
  );
}
