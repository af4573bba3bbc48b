// A witness's part in expiry: it says which runs are gone, and has the reducer forget them too.
import type { Circle } from '../../core/coordination/circle.ts';
import type { Follower } from '../../core/coordination/follower.ts';
import { CATCH_UP_MS, type Tenant } from '../../core/coordination/history/steward.ts';
import type { Answer } from '../../core/coordination/messages.ts';
import { poll } from '../../core/coordination/poll.ts';
import { Tally } from '../../core/coordination/tally.ts';
import type { Archive } from '../../core/journal/archive.ts';
import { rowsOf } from '../../core/journal/disk.ts';
import type { Table } from '../../core/journal/tables.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import type { PeerId } from '../../core/node/peers.ts';
import { struct, versioned } from '../../core/protocol/codec.ts';
import { EXPIRED, MAX_EXPIRIES_PER_EVENT } from '../../core/protocol/coordination-events.ts';
import type { Dossier } from '../../core/protocol/dossier.ts';
import { finalityQuorum } from '../../core/protocol/roster.ts';
import type { Finals } from './finals.ts';
import type { Fitness } from './fitness.ts';

const PROPOSE_EVERY_MS = 10_000;

export interface ExpiryParts {
  circle: Circle;
  archive: Archive;
  finals: Finals;
  fitness: Fitness;
  follower: Follower;
}

export class Expiries implements Tenant {
  readonly #parts: ExpiryParts;
  /** The expired runs that the reducer may still know. */
  readonly #spent: Table<object>;

  constructor(parts: ExpiryParts) {
    const { circle, archive, fitness } = parts;
    this.#parts = parts;
    this.#spent = circle.disk.table('spent-runs', versioned('spent run', 1, struct({})));
    const areExpired = async (runIds: string[]): Promise<boolean[]> => {
      fitness.assertFit();
      const answers = await Promise.all(runIds.map((runId) => archive.hasExpired(runId)));
      await circle.disk.sync();
      return answers;
    };
    circle.serve('expired', areExpired);
    circle.serve('spent', async (runIds) =>
      (await areExpired(runIds)).every(Boolean)
        ? EXPIRED.sign({ witnessSet: circle.witnessSet, runIds }, circle.keyPair)
        : null,
    );
    circle.serve('tombstones', async (after) => ({
      tombstones: await archive.tombstones.page(after ?? undefined, MAX_EXPIRIES_PER_EVENT),
      horizon: archive.tombstones.horizon,
    }));
  }

  start(): void {
    const { circle } = this.#parts;
    circle.repeat('Having expired runs forgotten', PROPOSE_EVERY_MS, () => this.#proposeSpent());
  }

  catchUp(): Promise<void> {
    return this.#parts.follower.catchUp(CATCH_UP_MS);
  }

  async forget({ signed: { header } }: Dossier): Promise<void> {
    if (await this.#parts.finals.knows(header.runId)) this.#spent.put(header.runId, {});
  }

  /** With a majority's feeds read to their ends, it knows every run that has been acknowledged. */
  async isCaughtUp(): Promise<boolean> {
    const { circle, fitness, follower } = this.#parts;
    if (fitness.problem) return false;
    const readAll = async (witness: PeerId): Promise<void> => {
      if (witness === circle.self) return;
      await follower.pull(witness);
      if (!(await follower.settleArrears(witness)))
        throw new FreeholdError('CONFLICT', 'Runs are in arrears.');
    };
    return poll(circle, circle.witnesses, readAll, {}).then(
      () => true,
      () => false,
    );
  }

  /** For a new witness. The other's horizon becomes a tombstone, and so its own only once it has caught up. */
  async copyFrom(witness: PeerId): Promise<void> {
    const { circle, archive } = this.#parts;
    for (let after: string | null | undefined = null; after !== undefined;) {
      const { tombstones, horizon }: Answer<'tombstones'> = await circle.ask(witness, 'tombstones', after);
      for (const due of horizon > archive.tombstones.horizon
        ? [...tombstones, { runId: horizon, atMs: 0 }]
        : tombstones)
        if (!(await archive.tombstones.has(due.runId))) archive.tombstones.add(due);
      after = tombstones[MAX_EXPIRIES_PER_EVENT - 1]?.runId;
    }
  }

  async #proposeSpent(): Promise<void> {
    const { circle, finals } = this.#parts;
    const runIds: string[] = [];
    for await (const { key } of rowsOf(this.#spent)) {
      if (!(await finals.knows(key))) this.#spent.delete(key);
      else if (runIds.push(key) === MAX_EXPIRIES_PER_EVENT) break;
    }
    if (runIds.length === 0) return;
    const expiry = { witnessSet: circle.witnessSet, runIds };
    const tally = new Tally(EXPIRED, expiry);
    await circle.poll('spent', runIds, { counts: (signature, witness) => tally.count(signature, witness) });
    if (tally.size >= finalityQuorum(circle.witnesses.length))
      await finals.propose({ type: 'expiry', expiry, signatures: tally.signatures });
  }
}
