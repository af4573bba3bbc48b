import {
  type RunCreatedEventRequest,
  SPEC_VERSION_CURRENT,
  SPEC_VERSION_SUPPORTS_SLOT_IDENTITY,
  validateAttributeChanges,
} from '@workflow/world';
import type { Genesis } from '../../../core/journal/journals.ts';
import { randomBytes } from '../../../core/keys/cipher.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { toUtf8 } from '../../../core/protocol/bytes.ts';
import { sorted } from '../../../core/protocol/codec.ts';
import type { Op } from '../../../core/protocol/entry.ts';
import { type Code, signManifest, type Terms, type Vm } from '../../../core/protocol/manifest.ts';
import type { Term } from '../circle/term.ts';
import type { Deployment } from '../deployments.ts';
import { termsFor, type TermsParts } from './terms.ts';
import { checkAttributes, Payloads } from './transitions.ts';

export const RUN_ID = /^wrun_[0-7][0-9A-HJKMNP-TV-Z]{25}$/;
const MAX_CONTEXT_BYTES = 64 * 1024;
const SALT_BYTES = 16;

export interface Founder extends TermsParts {
  term: Term;
}

export interface Origin {
  code: Code;
  bundle?: Deployment;
  inherited?: Terms | undefined;
  /** For a run that began in another World. */
  createdAtMs?: number;
}

/** Checks a request for a run, and returns the maker of its first entry. */
export function genesisOf(
  runId: string,
  request: RunCreatedEventRequest,
  { code, bundle, inherited, createdAtMs }: Origin,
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
  const attributes = Object.entries(eventData.attributes ?? {}).map(([key, value]) => ({ key, value }));
  checkAttributes(() => validateAttributeChanges(attributes, { allowReservedAttributes }));
  const terms = termsFor(eventData.attributes ?? {}, bundle, founder, inherited);
  // Another party replays it in QuickJS, whether to lead it or to check a call of its step.
  const stepOwners = bundle?.stepOwners ?? [];
  const isShared =
    terms.participants.length > 1 || stepOwners.some(({ party }) => party !== founder.party.name);
  const vm = isShared ? 'quickjs' : ((executionContext.workflowVm ?? founder.settings.vm) as Vm);
  const context = toUtf8(JSON.stringify(executionContext));
  if (context.length > MAX_CONTEXT_BYTES) {
    throw new FreeholdError(
      'LIMIT_EXCEEDED',
      `A run's execution context may have at most ${MAX_CONTEXT_BYTES} bytes.`,
    );
  }

  return async (genesisKey, sealer) => {
    const { keyPair, id: circle } = founder.circle;
    const payloads = new Payloads(sealer);
    const manifest = signManifest(
      { runId, genesisKey, term: founder.term.value, circle, party: founder.party.name, ...terms },
      {
        salt: randomBytes(SALT_BYTES),
        contract: founder.settings.contract,
        specVersion,
        workflow: workflowName,
        code,
        vm,
        stepOwners,
      },
      keyPair,
    );
    const start: Op<'run.start'> = {
      type: 'run.start',
      manifest,
      input: await payloads.seal(input),
      context: await payloads.seal(context),
      dynamicCode: await payloads.seal(dynamicWorkflowCode),
      attributes: sorted(attributes, ({ key }) => key),
    };
    return { start, wallMs: createdAtMs ?? Date.now() };
  };
}
