import { LOTS, LOTS_WAIT_MS } from '../../core/coordination/custody/calls.ts';
import type { Customer } from '../../core/coordination/vendors/customer.ts';
import type { Store } from '../../core/journal/store.ts';
import { pause } from '../../core/node/clock.ts';
import { messageOf } from '../../core/node/errors.ts';
import type { Node } from '../../core/node/node.ts';
import type { PeerId } from '../../core/node/peers.ts';
import { unitsIn } from '../../core/protocol/custody/lot.ts';
import type { Vault } from './vault.ts';

const ASK = { deadlineMs: LOTS_WAIT_MS + 25_000, isAlone: true };
const [FIRST_PAUSE_MS, MAX_PAUSE_MS] = [100, 5000];

/** Fills a vault from each witness's catalogue. Each has a loop of its own, so that a slow one holds up no other. */
export class Intake {
  readonly #node: Node;
  readonly #store: Store;
  readonly #vault: Vault;
  /** The witnesses that are being followed, and why the last try at each failed. */
  readonly #following = new Map<PeerId, string | null>();

  constructor(node: Node, store: Store, vault: Vault) {
    this.#node = node;
    this.#store = store;
    this.#vault = vault;
  }

  /** Null while any witness gets through. */
  get problem(): string | null {
    const problems = [...this.#following.values()];
    return problems.includes(null) ? null : (problems[0] ?? null);
  }

  /** Call whenever a member links or a contract is signed. */
  review(): void {
    const { customer } = this.#vault;
    for (const witness of customer?.linkedIn('witness') ?? []) {
      if (!customer || this.#following.has(witness)) continue;
      this.#following.set(witness, null);
      void this.#follow(customer, witness);
    }
  }

  async #follow(customer: Customer, witness: PeerId): Promise<void> {
    const { closing, log } = this.#node;
    let pauseMs = 0;
    while (!closing.aborted && customer.linked.has(witness) && this.#vault.live.length > 0) {
      try {
        pauseMs = (await this.#takePage(customer, witness)) ? 0 : FIRST_PAUSE_MS;
        this.#following.set(witness, null);
      } catch (error) {
        const reason = messageOf(error);
        if (pauseMs === MAX_PAUSE_MS && reason !== this.#following.get(witness))
          log.warn({ customer: this.#vault.circle, reason }, "A customer's data is not being taken.");
        pauseMs = Math.min(Math.max(2 * pauseMs, FIRST_PAUSE_MS), MAX_PAUSE_MS);
        this.#following.set(witness, reason);
      }
      if (pauseMs > 0) await pause(customer.clock, pauseMs);
    }
    this.#following.delete(witness);
    // The circle may have left and come back meanwhile.
    if (!closing.aborted && this.#vault.live.length > 0) this.review();
  }

  /** Whether there was anything to take. */
  async #takePage(customer: Customer, witness: PeerId): Promise<boolean> {
    const vault = this.#vault;
    await vault.swapSubjects(witness);
    const held = (await vault.places.get(witness)) ?? 0;
    const page = await customer.ask(
      witness,
      LOTS,
      { contracts: vault.live.map(({ hash }) => hash), held },
      ASK,
    );
    if (page.lots.length === 0) return false;
    if (page.from > held || page.lots.some(({ isOwed }) => !isOwed)) vault.noteGap();
    await vault.take(page, witness);
    vault.places.put(
      witness,
      page.lots.reduce((sum, { lot }) => sum + unitsIn(lot), page.from),
    );
    // The next request says that all this is held, and from then on it may be challenged.
    await this.#store.sync();
    return true;
  }
}
