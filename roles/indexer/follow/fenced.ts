import type { Circle } from '../../../core/coordination/circle.ts';
import type { Archive } from '../../../core/journal/archive.ts';
import { padded, rowsOf } from '../../../core/journal/disk.ts';
import type { Table } from '../../../core/journal/tables.ts';
import { KeyedLock } from '../../../core/node/keyed-lock.ts';
import { sameBytes, toHex } from '../../../core/protocol/bytes.ts';
import { list, versioned } from '../../../core/protocol/codec.ts';
import type { EpochId, Tenure } from '../../../core/protocol/epoch.ts';
import { coreKeyOf, signedHead, type SignedHead } from '../../../core/protocol/head.ts';
import { headOf } from '../../../core/protocol/seal-rule.ts';

const MAX_BRANCHES = 8;
const ASK_DEADLINE_MS = 1500;

/** A history that an epoch's key signed, and that the epoch's closure did not keep from block `start` on. */
export interface FencedBranch {
  head: SignedHead;
  start: number;
}

/** What deposed executors signed in vain. It is evidence that happened to reach this indexer, and no part of a run. */
export class FencedWrites {
  readonly #circle: Circle;
  readonly #archive: Archive;
  readonly #heads: Table<SignedHead[]>;
  readonly #notes = new KeyedLock();

  constructor(circle: Circle, archive: Archive) {
    this.#circle = circle;
    this.#archive = archive;
    this.#heads = circle.disk.table('fenced', versioned('fenced heads', 1, list(signedHead, MAX_BRANCHES)));
  }

  /** For a head of the epoch's journal whose blocks are held. Of each branch, only the longest is kept. */
  note(id: EpochId, head: SignedHead): Promise<void> {
    return this.#notes.run(keyOf(id), async () => {
      const [known = [], cut] = await Promise.all([this.#heads.get(keyOf(id)), this.#cutOf(id)]);
      if (!(await this.#archive.copies.has(head))) return;
      for (const other of cut ? [cut, ...known] : known) if (await this.#isWithin(head, other)) return;
      const kept = [head];
      for (const other of known) if (!(await this.#isWithin(other, head))) kept.push(other);
      this.#heads.put(keyOf(id), kept.slice(-MAX_BRANCHES));
    });
  }

  async forget(runId: string): Promise<void> {
    for await (const { key } of rowsOf(this.#heads, `${runId} `)) this.#heads.delete(key);
  }

  async headsOf(id: EpochId): Promise<SignedHead[]> {
    return (await this.#heads.get(keyOf(id))) ?? [];
  }

  /** For a closed epoch. Witnesses keep nothing that they refuse, so its executor is asked too. */
  async branchesOf({ id, executor }: Tenure): Promise<FencedBranch[]> {
    const { copies } = this.#archive;
    const cut = await this.#cutOf(id);
    await this.#askFor(id, toHex(executor), cut?.length ?? 0).catch((error: unknown) =>
      this.#circle.note('Asking a deposed executor', error),
    );
    const branches: FencedBranch[] = [];
    for (const head of await this.headsOf(id)) {
      const lineage = await copies.lineage(head, cut);
      if (lineage === 'extends') branches.push({ head, start: cut?.length ?? 0 });
      if (lineage === 'conflicts' && cut)
        branches.push({ head, start: (await copies.branch(head)).relate(await copies.branch(cut)).shared });
    }
    return branches;
  }

  async #askFor(id: EpochId, executor: string, start: number): Promise<void> {
    const circle = this.#circle;
    const { runId, epoch } = id;
    if (!circle.isConnected(executor)) return;
    const options = { deadlineMs: ASK_DEADLINE_MS, isAlone: true };
    const page = await circle.ask(executor, 'overrun', { runId, epoch, start }, options);
    if (!page || !sameBytes(coreKeyOf(page.head.signer), id.coreKey)) return;
    const add = (): Promise<boolean> => this.#archive.update(runId, () => this.#archive.copies.add(page));
    if (await circle.trusting(executor, add)) await this.note(id, page.head);
  }

  async #cutOf({ runId, epoch, coreKey }: EpochId): Promise<SignedHead | undefined> {
    return headOf((await this.#archive.closedEpoch(runId, epoch))?.certified.succession.heads ?? [], coreKey);
  }

  async #isWithin(head: SignedHead, other: SignedHead): Promise<boolean> {
    return (await this.#archive.copies.lineage(head, other)) === 'precedes';
  }
}

const keyOf = ({ runId, epoch, coreKey }: EpochId): string => `${runId} ${padded(epoch)} ${toHex(coreKey)}`;
