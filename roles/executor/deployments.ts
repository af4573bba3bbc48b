import { workflowDisplayName } from '@workflow/utils/parse-name';
import type { BlobStore } from '../../core/blobs/blob-store.ts';
import { infohashOf } from '../../core/blobs/infohash.ts';
import {
  type Bundle,
  openBundle,
  sealBundle,
  unpackBundle,
  workflowNames,
} from '../../core/engine/bundle.ts';
import { isBundleId } from '../../core/engine/world/calls.ts';
import type { Store } from '../../core/journal/store.ts';
import type { Table } from '../../core/journal/tables.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { didYouMean } from '../../core/node/suggest.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { fixed, type Infer, struct, text, versioned } from '../../core/protocol/codec.ts';
import { hash32 } from '../../core/protocol/hash.ts';
import type { Code } from '../../core/protocol/manifest.ts';

const CURRENT = 'current';
const MAX_NAMES_LISTED = 50;

const deployment = versioned(
  'deployment',
  1,
  struct({ infohash: hash32, key: fixed(32), sdkVersion: text(64), workflows: workflowNames }),
);
export type Deployment = Infer<typeof deployment>;
export type BundleCode = Extract<Code, { type: 'bundle' }>;

/** The bundles that this node holds, and the one on which new runs start. Old ones stay for their runs. */
export class Deployments {
  readonly #store: Store;
  readonly #blobs: BlobStore;
  readonly #table: Table<Deployment>;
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

  /** Makes a bundle current, once `tryOut` has shown that it loads. A bundle that fails changes nothing. */
  async deploy(
    packed: Uint8Array,
    tryOut: (deploymentId: string, bundle: Bundle) => Promise<void>,
  ): Promise<Deployment> {
    const bundle = unpackBundle(packed);
    const { key, sealed } = sealBundle(packed);
    const next = {
      infohash: infohashOf(sealed),
      key,
      sdkVersion: bundle.sdkVersion,
      workflows: bundle.workflows,
    };
    await tryOut(toHex(next.infohash), bundle);
    await this.#blobs.put(sealed);
    this.#table.put(toHex(next.infohash), next);
    this.#table.put(CURRENT, next);
    await this.#store.sync();
    return (this.#current = next);
  }

  async load({ infohash, key }: BundleCode): Promise<Bundle> {
    return openBundle(await this.#blobs.get(infohash), key);
  }

  /** What an SDK deployment id stands for. A bundle must be here, and must have `workflow` if that is given. */
  async codeFor(deploymentId: string, workflow?: string): Promise<Code> {
    if (!isBundleId(deploymentId)) return { type: 'app', deployment: deploymentId };
    const isCurrent = this.#current && toHex(this.#current.infohash) === deploymentId;
    const found = isCurrent ? this.#current : await this.#table.get(deploymentId);
    if (!found)
      throw new FreeholdError('DEPLOYMENT_NOT_FOUND', `No bundle ${deploymentId} has been deployed here.`);
    if (workflow !== undefined && !found.workflows.includes(workflow))
      throw unknownWorkflow(workflow, found.workflows);
    return { type: 'bundle', infohash: found.infohash, key: found.key };
  }
}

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

export function isNamed(workflow: string, name: string): boolean {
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
