import type { Clock } from '../../core/node/clock.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { Rounds } from '../../core/node/rounds.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { encode } from '../../core/protocol/codec.ts';
import {
  coordinationEvent,
  type CoordinationEvent,
  eventBlock,
  MAX_EVENTS_PER_BLOCK,
} from '../../core/protocol/coordination-events.ts';
import { digest } from '../../core/protocol/hash.ts';
import type { Judged } from './block-reading.ts';
import { FINALITY_DEADLINE_MS, type Watchers } from './watchers.ts';

const BLOCK_BYTES = 1024 * 1024;
const NEXT_BLOCK_MS = 2000;
const MAX_WAITING = 65_536;

export interface Decided extends Judged {
  /** How many blocks must have been applied for the event to be among them. */
  position: number;
}

interface Proposal {
  event: CoordinationEvent;
  size: number;
  /** What the reducer made of it, or why it was never appended. */
  outcome?: Decided | FreeholdError;
}

export interface ProposalParts {
  ledger: { append(block: Uint8Array): Promise<void> };
  clock: Clock;
  watchers: Watchers;
}

const nameOf = (block: Uint8Array): string => toHex(digest('coordination block', block));

/** Gathers this witness's events into blocks of the ledger, and tells their proposers what became of them. */
export class Proposals {
  readonly #parts: ProposalParts;
  readonly #appending = new Rounds(() => this.#appendQueued());
  readonly #queued: Proposal[] = [];
  /** Positions move until they are final, so a block is known again by its hash. Two may be alike. */
  readonly #appended = new Set<{ name: string; proposals: Proposal[] }>();

  constructor(parts: ProposalParts) {
    this.#parts = parts;
  }

  async make(event: CoordinationEvent): Promise<Decided> {
    const { watchers } = this.#parts;
    if (watchers.size >= MAX_WAITING)
      throw new FreeholdError('WITNESS_NOT_READY', 'Too much awaits finality.');
    const proposal: Proposal = { event, size: encode(coordinationEvent, event).length };
    const waiting = watchers.until(() => proposal.outcome !== undefined);
    this.#queued.push(proposal);
    void this.#appending.request();
    await waiting;
    if (proposal.outcome instanceof FreeholdError) throw proposal.outcome;
    return proposal.outcome as Decided;
  }

  /** For each block that the reducer has applied, whoever wrote it. */
  settle(block: Uint8Array, judged: Judged[], position: number): void {
    const name = this.#appended.size > 0 ? nameOf(block) : '';
    for (const appended of this.#appended) {
      if (appended.name !== name) continue;
      for (const [index, proposal] of appended.proposals.entries())
        proposal.outcome = { position, refused: null, ...judged[index] };
      this.#appended.delete(appended);
    }
  }

  async #appendQueued(): Promise<void> {
    const { ledger, clock, watchers } = this.#parts;
    while (this.#queued.length > 0) {
      let [count, size] = [0, 0];
      for (const proposal of this.#queued.slice(0, MAX_EVENTS_PER_BLOCK)) {
        if (count === 0 || size + proposal.size <= BLOCK_BYTES) count++;
        size += proposal.size;
      }
      const proposals = this.#queued.splice(0, count);
      const block = encode(
        eventBlock,
        proposals.map(({ event }) => event),
      );
      const appended = { name: nameOf(block), proposals };
      this.#appended.add(appended);
      clock.after(FINALITY_DEADLINE_MS, () => this.#appended.delete(appended));
      await ledger.append(block).catch((error: unknown) => {
        for (const proposal of proposals) proposal.outcome = FreeholdError.from(error);
        watchers.review();
      });
      // Autobase works for every block however small, so what comes meanwhile shares the next.
      await watchers.until(() => proposals[0]?.outcome !== undefined, NEXT_BLOCK_MS).catch(() => undefined);
    }
  }
}
