import type { Circle } from '../../../core/coordination/circle.ts';
import type { Party } from '../../../core/keys/party.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import type { Operation } from '../../../core/protocol/entry.ts';
import type { Rehearsals } from '../gate/rehearsals.ts';
import type { Publishers } from '../publishers.ts';
import type { Reading } from './readings.ts';

const MAX_REMEMBERED = 65_536;

export interface ScrutinyParts {
  circle: Circle;
  party: Party;
  rehearsals: Rehearsals;
  publishers: Publishers;
}

/**
 * Another party's leader could call a step that the workflow does not, or with other arguments, or record an approval
 * on easier terms. So before it runs a step, its owner replays the workflow up to that call, and to each hook before it.
 */
export class Scrutiny {
  readonly #parts: ScrutinyParts;
  /** The commitments that have been borne out, each by the transcript that its calls led to. */
  readonly #borneOut = new Set<string>();

  constructor(parts: ScrutinyParts) {
    this.#parts = parts;
  }

  /** One sentence on where the replay differs, if it does. */
  async doubtAbout(
    { journal: { manifest, sealer }, entries }: Reading,
    stepId: string,
  ): Promise<string | undefined> {
    const { circle, party, rehearsals, publishers } = this.#parts;
    const { code, vm } = manifest.body;
    const isCall = (op: Operation): boolean => op.type === 'step.call' && op.id === stepId;
    const isOurs = (executor: Uint8Array): boolean => circle.member(toHex(executor))?.party === party.name;

    const suspects = new Set<number>();
    let [commitment, leader] = [0, manifest.header.executor];
    for (const [at, { op }] of entries.entries()) {
      if (op.type === 'epoch.open') leader = op.executor;
      if (op.type === 'transcript.commit') commitment = at;
      if ((isCall(op) || op.type === 'hook.await') && !isOurs(leader)) suspects.add(commitment);
      if (isCall(op)) break;
    }
    const engine = code.type === 'bundle' && publishers.isForeign(code) ? 'quickjs' : vm;
    for (const at of suspects) {
      const end = entries.findIndex(({ op }, position) => position > at && op.type === 'transcript.commit');
      const next = entries[end]?.op;
      // A capsule has no hashes. What lies below a final checkpoint never changes, so its place names it.
      const name =
        next?.type === 'transcript.commit'
          ? `${manifest.header.runId} ${end} ${toHex(next.stateHash)}`
          : undefined;
      if (name && this.#borneOut.has(name)) continue;
      const divergence = await rehearsals.check(
        { manifest, sealer, entries: name ? entries.slice(0, end) : entries },
        engine,
      );
      if (divergence) return divergence.reason;
      if (this.#borneOut.size === MAX_REMEMBERED) this.#borneOut.clear();
      if (name) this.#borneOut.add(name);
    }
    return undefined;
  }
}
