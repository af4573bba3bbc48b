// The calls that a rehearsal asks to have recorded, and how one is held against the entry that records it.
import type { AnyEventRequest } from '@workflow/world';
import { sameText, sameValue } from '../../../core/engine/same-value.ts';
import type { Sealer } from '../../../core/journal/sealer.ts';
import { fromUtf8 } from '../../../core/protocol/bytes.ts';
import type { Operation } from '../../../core/protocol/entry.ts';
import type { Envelope } from '../../../core/protocol/envelope.ts';
import type { Intent } from '../../../core/protocol/intent.ts';
import { approvalIn, sameGrant } from '../runs/signed-hooks.ts';

/** An intent whose arguments are not hashed yet. Most that a replay makes are never compared. */
export interface Call extends Omit<Intent, 'argsHash'> {
  payload?: unknown;
  /** A hook's token, or the changes to attributes as JSON. */
  text?: string;
}

export function callOf(event: AnyEventRequest): Call | undefined {
  const id = event.correlationId ?? '';
  switch (event.eventType) {
    case 'step_created':
    case 'step_started': {
      const { stepName: name, input: payload } = event.eventData ?? {};
      return name === undefined || payload === undefined ? undefined : { kind: 'step', name, id, payload };
    }
    case 'wait_created':
      return { kind: 'sleep', name: '', id };
    case 'hook_created':
      return { kind: 'hook', name: '', id, payload: event.eventData.metadata, text: event.eventData.token };
    case 'attr_set':
      return { kind: 'attributes', name: '', id, text: changesAsText(event.eventData.changes) };
    case 'run_completed':
      return { kind: 'end', name: '', id: '', payload: event.eventData.output };
    default:
      return undefined;
  }
}

const changesAsText = (changes: { key: string; value: string | null }[]): string =>
  JSON.stringify(changes.map(({ key, value }) => [key, value]));

/** Names a call without any of its payloads. */
export function describeCall({ kind, name, id }: Omit<Intent, 'argsHash'>): string {
  if (kind === 'end') return 'the end of the run';
  if (kind === 'step') return `the call of ${name} (${id})`;
  return `the ${kind === 'attributes' ? 'change of attributes' : kind} ${id}`;
}

/** One sentence on how `call` differs from the intent that `op` records, if it does. */
export async function differenceOf(
  call: Call,
  { intent, op }: { intent: Intent; op: Operation },
  sealer: Sealer,
): Promise<string | undefined> {
  if (call.kind !== intent.kind || call.name !== intent.name)
    return `The journal records ${describeCall(intent)}, where this engine makes ${describeCall(call)}.`;
  if (await hasSameArguments(call, op, sealer)) return undefined;
  return intent.kind === 'end'
    ? 'This engine ends the run with another result than the journal records.'
    : `This engine gives ${describeCall(intent)} other arguments than the journal records.`;
}

async function hasSameArguments(
  { payload, text = '' }: Call,
  op: Operation,
  sealer: Sealer,
): Promise<boolean> {
  // Not by the recorded hash: another party's leader could pair a true one with arguments of its own choosing.
  const matches = async (sealed: Envelope | null): Promise<boolean> =>
    sameValue(payload as Uint8Array | undefined, await sealer.openOptional(sealed));
  const hasToken = async (token: Envelope): Promise<boolean> => fromUtf8(await sealer.open(token)) === text;

  switch (op.type) {
    case 'step.call':
      return matches(op.input);
    case 'run.end':
      return op.outcome.type === 'completed' && matches(op.outcome.output);
    case 'hook.await':
      if (!sameGrant((await approvalIn(payload, 0))?.grant, op.grant)) return false;
      return (await hasToken(op.token)) && matches(op.metadata);
    case 'hook.conflict':
      // Such a hook never came to exist, so nothing has read its metadata.
      return hasToken(op.token);
    case 'attributes.set':
      return sameText(changesAsText(op.changes), text);
    default:
      // A sleep's end differs from one replay to the next.
      return true;
  }
}
