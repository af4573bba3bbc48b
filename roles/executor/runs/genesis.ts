import {
  type RunCreatedEventRequest,
  SPEC_VERSION_CURRENT,
  SPEC_VERSION_SUPPORTS_SLOT_IDENTITY,
  validateAttributeChanges,
} from '@workflow/world';
import { z } from 'zod';
import type { Circle } from '../../../core/coordination/circle.ts';
import type { Custodians } from '../../../core/coordination/dispatch.ts';
import type { Genesis } from '../../../core/journal/journals.ts';
import { randomBytes } from '../../../core/keys/cipher.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { validate } from '../../../core/node/http.ts';
import { toUtf8 } from '../../../core/protocol/bytes.ts';
import { sorted } from '../../../core/protocol/codec.ts';
import { CONTRACT } from '../../../core/protocol/hash.ts';
import { type Code, type Policy, signManifest, type Vm } from '../../../core/protocol/manifest.ts';
import { ackThreshold } from '../../../core/protocol/roster.ts';
import { ACK_ATTRIBUTE, ackSetting, assertReachable } from '../ack-levels.ts';
import { assertProvided, TIER_ATTRIBUTE, tierSetting } from '../availability.ts';
import type { Term } from '../circle/term.ts';
import type { ExecutorSettings } from '../config.ts';
import { checkAttributes, Payloads } from './transitions.ts';

export const HAS_QUICKJS = parseInt(process.versions.node) >= 22;
export const RUN_ID = /^wrun_[0-7][0-9A-HJKMNP-TV-Z]{25}$/;
const MAX_CONTEXT_BYTES = 64 * 1024;
const SALT_BYTES = 16;

export interface Founder {
  circle: Circle;
  custodians: Custodians;
  term: Term;
  settings: Pick<ExecutorSettings, 'vm' | 'ack' | 'availability' | 'faulty_witnesses'>;
  liveness: Policy['liveness'];
}

const chosenByStarter = z.object({
  [ACK_ATTRIBUTE]: ackSetting.optional(),
  [TIER_ATTRIBUTE]: tierSetting.optional(),
});

function policyFor(attributes: object, { circle, custodians, settings, liveness }: Founder): Policy {
  const chosen = validate(chosenByStarter, attributes);
  const ack = chosen[ACK_ATTRIBUTE] ?? settings.ack;
  const availability = chosen[TIER_ATTRIBUTE] ?? settings.availability;
  const faultyWitnesses = settings.faulty_witnesses;
  assertReachable(ack, circle, custodians);
  assertProvided(availability, circle, custodians);
  if (faultyWitnesses > 0 && ack.type !== 'finalized')
    throw new FreeholdError(
      'REQUEST_INVALID',
      'This executor allows for lying witnesses, so every run is finalized.',
    );
  const witnesses = circle.witnesses.length;
  if (faultyWitnesses > 0 && ackThreshold(witnesses, faultyWitnesses) > witnesses)
    throw new FreeholdError(
      'CONFIG_INVALID',
      `faulty_witnesses = ${faultyWitnesses} needs more witnesses than the circle's ${witnesses}.`,
    );
  const self = [circle.keyPair.publicKey];
  return {
    ack,
    faultyWitnesses,
    availability,
    liveness,
    readiness: 'declaration',
    checkpoint: { cosigners: self, quorum: 1 },
    amendment: { signers: self, quorum: 1 },
    retentionMs: null,
  };
}

/** Checks a request for a run, and returns the maker of its first entry. */
export function genesisOf(
  runId: string,
  request: RunCreatedEventRequest,
  code: Code,
  founder: Founder,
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
  const vm = (executionContext.workflowVm ?? founder.settings.vm) as Vm;
  if (vm === 'quickjs' && code.type === 'bundle' && !HAS_QUICKJS) {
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
  const policy = policyFor(eventData.attributes ?? {}, founder);

  return async (genesisKey, sealer) => {
    const { keyPair, id: circle } = founder.circle;
    const payloads = new Payloads(sealer);
    const manifest = signManifest(
      { runId, genesisKey, term: founder.term.value, circle, failover: [], policy },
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
