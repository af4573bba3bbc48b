import {
  type RunCreatedEventRequest,
  SPEC_VERSION_CURRENT,
  SPEC_VERSION_SUPPORTS_SLOT_IDENTITY,
  validateAttributeChanges,
} from '@workflow/world';
import type { Genesis } from '../../../core/journal/journals.ts';
import { randomBytes } from '../../../core/keys/cipher.ts';
import type { Identity } from '../../../core/keys/identity.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { toUtf8 } from '../../../core/protocol/bytes.ts';
import { sorted } from '../../../core/protocol/codec.ts';
import { CONTRACT } from '../../../core/protocol/hash.ts';
import { type Code, type Policy, signManifest, type Vm } from '../../../core/protocol/manifest.ts';
import { checkAttributes, Payloads } from './transitions.ts';

const RUN_ID = /^wrun_[0-7][0-9A-HJKMNP-TV-Z]{25}$/;
const MAX_CONTEXT_BYTES = 64 * 1024;
const SALT_BYTES = 16;

/** The policy of a circle of one: this node stores, checkpoints and amends alone. */
function solePolicy(executor: Uint8Array): Policy {
  return {
    ack: { type: 'local' },
    faultyWitnesses: 0,
    availability: 'best-effort',
    liveness: { graceMs: 5000, windowMs: 10_000, cooldownMs: 30_000 },
    readiness: 'declaration',
    checkpoint: { cosigners: [executor], quorum: 1 },
    amendment: { signers: [executor], quorum: 1 },
    retentionMs: null,
  };
}

export interface Founder {
  identity: Identity;
  /** For runs whose starter names no VM. */
  defaultVm: Vm;
}

/** Checks a request for a run, and returns the maker of its first entry. */
export function genesisOf(
  runId: string,
  request: RunCreatedEventRequest,
  code: Code,
  { identity, defaultVm }: Founder,
): Genesis {
  const { specVersion = SPEC_VERSION_CURRENT, eventData } = request;
  const {
    workflowName,
    input,
    dynamicWorkflowCode,
    executionContext = {},
    allowReservedAttributes,
  } = eventData;
  if (!RUN_ID.test(runId)) throw new FreeholdError('REQUEST_INVALID', 'A run id is "wrun_" and a ULID.');
  if (specVersion < SPEC_VERSION_SUPPORTS_SLOT_IDENTITY || specVersion > SPEC_VERSION_CURRENT) {
    const known = `${SPEC_VERSION_SUPPORTS_SLOT_IDENTITY} to ${SPEC_VERSION_CURRENT}`;
    throw new FreeholdError(
      'FORMAT_UNSUPPORTED',
      `The run asks for SDK spec ${specVersion}, and this release speaks ${known}.`,
    );
  }
  const vm = (executionContext.workflowVm ?? defaultVm) as Vm;
  if (vm === 'quickjs' && code.type === 'bundle' && parseInt(process.versions.node) < 22) {
    throw new FreeholdError(
      'FORMAT_UNSUPPORTED',
      'The QuickJS engine needs Node 22 or newer on the executor.',
    );
  }
  const context = toUtf8(JSON.stringify(executionContext));
  if (context.length > MAX_CONTEXT_BYTES) {
    throw new FreeholdError(
      'LIMIT_EXCEEDED',
      `A run's execution context may have at most ${MAX_CONTEXT_BYTES} bytes.`,
    );
  }
  const attributes = Object.entries(eventData.attributes ?? {}).map(([key, value]) => ({ key, value }));
  checkAttributes(() => validateAttributeChanges(attributes, { allowReservedAttributes }));

  return async (genesisKey, sealer) => {
    const { keyPair, circle } = identity;
    const payloads = new Payloads(sealer);
    const manifest = signManifest(
      { runId, genesisKey, term: 0, circle, failover: [], policy: solePolicy(keyPair.publicKey) },
      {
        salt: randomBytes(SALT_BYTES),
        contract: CONTRACT,
        specVersion,
        workflow: workflowName,
        code,
        vm,
        participants: [keyPair.publicKey],
        stepOwners: [],
      },
      keyPair,
    );
    return {
      type: 'run.start',
      manifest,
      input: await payloads.seal(input),
      context: await payloads.seal(context),
      dynamicCode: await payloads.seal(dynamicWorkflowCode),
      attributes: sorted(attributes, ({ key }) => key),
    };
  };
}
