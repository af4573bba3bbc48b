import type { Circle } from '../../core/coordination/circle.ts';
import type { Table } from '../../core/journal/tables.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { sameBytes } from '../../core/protocol/bytes.ts';
import { oneOf, versioned } from '../../core/protocol/codec.ts';
import { isSilenced } from '../../core/protocol/roster.ts';

const MARK = 'mark';
const mark = versioned('witness mark', 1, oneOf('mark', ['caught up', 'rolled back']));

/** Whether this witness may vote. The seal rule counts on every voter remembering all that it ever signed. */
export class Fitness {
  readonly #circle: Circle;
  readonly #table: Table<'caught up' | 'rolled back'>;
  #mark: 'caught up' | 'rolled back' | undefined;

  private constructor(circle: Circle) {
    this.#circle = circle;
    this.#table = circle.disk.table('fitness', mark);
  }

  static async open(circle: Circle): Promise<Fitness> {
    const fitness = new Fitness(circle);
    fitness.#mark = await fitness.#table.get(MARK);
    return fitness;
  }

  /** Whether it has yet to copy what the witnesses before it have promised. */
  get isCopying(): boolean {
    const { roster, keyPair } = this.#circle;
    return !this.#mark && roster.newcomer !== null && sameBytes(roster.newcomer, keyPair.publicKey);
  }

  get problem(): FreeholdError | undefined {
    if (this.isCopying)
      return new FreeholdError('WITNESS_NOT_READY', 'This witness is still copying from the others.');
    if (this.#mark !== 'rolled back') return undefined;
    return new FreeholdError(
      'WITNESS_NOT_READY',
      'This witness has forgotten votes that it gave, as after a restore from a backup, and gives no more. Replace it with `freehold member replace`.',
    );
  }

  assertFit(): void {
    const { problem } = this;
    if (problem) throw problem;
  }

  /** For a vote that certifies or grants. A leaver may be left out of those, and still seals and serves. */
  assertVoter(): void {
    this.assertFit();
    const { isFormer, roster, keyPair } = this.#circle;
    if (isFormer || isSilenced(roster, keyPair.publicKey))
      throw new FreeholdError('WITNESS_NOT_READY', 'This witness is leaving the circle.');
  }

  async record(state: 'caught up' | 'rolled back'): Promise<void> {
    if (this.#mark === 'rolled back') return;
    if (state === 'rolled back') this.#mark = state;
    this.#table.put(MARK, state);
    await this.#circle.disk.sync();
    this.#mark ??= state;
    if (this.problem) this.#circle.log.error({ code: this.problem.code }, this.problem.message);
  }
}
