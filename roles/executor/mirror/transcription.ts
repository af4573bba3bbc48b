// Which entry an event of another World becomes. That World has decided already, so only what the fold cannot hold is refused.
import type { Event } from '@workflow/world';
import { FreeholdError } from '../../../core/node/errors.ts';
import type { Operation } from '../../../core/protocol/entry.ts';
import type { HookTokens } from '../runs/hook-tokens.ts';
import type { OpenRun } from '../runs/open-runs.ts';
import { assertNewCall, Payloads, prepare, prepareHook, type Transition } from '../runs/transitions.ts';

/** What the other World let through in a race, and its replay ignores. */
const REPEATS = new Set(['CONFLICT', 'RUN_ENDED', 'HOOK_NOT_FOUND', 'HOOK_TAKEN']);

/** Undefined for an event that is left out. Nothing else may append an event to the run meanwhile. */
export async function transcribe(
  event: Event,
  run: OpenRun,
  tokens: HookTokens,
): Promise<Operation | undefined> {
  try {
    return await entryFor(event, run, tokens);
  } catch (thrown) {
    const { code, message } = FreeholdError.from(thrown);
    // A start may overtake the creation of its step. An outcome that did would be lost.
    if (REPEATS.has(code) || (code === 'ENTITY_NOT_FOUND' && event.eventType === 'step_started'))
      return undefined;
    if (code !== 'ENTITY_NOT_FOUND') throw thrown;
    throw new FreeholdError(
      'MIRROR_DIVERGED',
      `A ${event.eventType} of ${run.id} does not follow from its journal. ${message}`,
    );
  }
}

async function entryFor(
  event: Event,
  { journal, view }: OpenRun,
  tokens: HookTokens,
): Promise<Operation | undefined> {
  const payloads = new Payloads(journal.sealer);
  const decided = async (transition: Transition): Promise<Operation | undefined> => {
    // The other World has waited out the delay of a retry, by its own clock.
    const decision = (await prepare(transition, payloads, { resumeId: event.resumeId }))(view, Infinity);
    return 'append' in decision ? decision.append[0] : undefined;
  };
  switch (event.eventType) {
    case 'run_created':
    case 'noop':
      return undefined;
    case 'step_started':
      // With its input, it would stand for the step's creation too.
      return decided({ ...event, eventData: { ownerMessageId: event.eventData?.ownerMessageId } });
    case 'hook_created': {
      assertNewCall(view, event.correlationId);
      const { token, forceClaimedFrom: from } = event.eventData;
      const takenFrom = from
        ? { runId: from.runId, hookId: from.hookId, workflow: from.workflowName ?? '' }
        : null;
      // No other World asks for signatures, so there an approval is a hook like any other.
      return { ...(await prepareHook(event, tokens.hash(token), payloads)), takenFrom, grant: null };
    }
    case 'hook_conflict': {
      assertNewCall(view, event.correlationId);
      const { token: text, conflictingRunId: holder = '' } = event.eventData;
      const wanted = {
        eventType: 'hook_created',
        correlationId: event.correlationId,
        eventData: { token: text },
      } as const;
      const { id, argsHash, token } = await prepareHook(wanted, tokens.hash(text), payloads);
      return { type: 'hook.conflict', id, argsHash, token, holder };
    }
    case 'hook_disposed': {
      const op = await decided(event);
      return op?.type === 'hook.dispose' ? { ...op, takenBy: event.eventData?.forceClaimedBy ?? null } : op;
    }
    default:
      return decided(event);
  }
}
