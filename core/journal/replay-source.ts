// Where a replay gets a run's entries (A.8): from its journal, or from a checkpoint and the journal after it.
import { FreeholdError } from '../node/errors.ts';
import { Assents } from '../protocol/acts/assents.ts';
import { Audit } from '../protocol/audit.ts';
import type { FinalCheckpoint } from '../protocol/checkpoint/certificate.ts';
import { decode } from '../protocol/codec.ts';
import { commit, type Entry } from '../protocol/entry.ts';
import { ProtocolError } from '../protocol/protocol-error.ts';
import { assertNamedBy, type Chain } from './chain.ts';
import type { Opened } from './checkpoint-parts.ts';

export type OnEntry = (entry: Entry) => void;

export interface Replayed {
  audit: Audit;
  /** Absent if the run's first block was never written. */
  assents?: Assents | undefined;
}

export interface ReplaySource {
  /** Shows every entry from the run's first, each once it has passed the audit. Throws JOURNAL_CORRUPT. */
  read(onEntry: OnEntry): Promise<Replayed>;
}

/** What a source needs of a run's cores. */
export type Cores = Pick<Chain, 'header' | 'circle' | 'past' | 'journals' | 'blocks'>;

class JournalSource implements ReplaySource {
  readonly #cores: Cores;

  constructor(cores: Cores) {
    this.#cores = cores;
  }

  read(onEntry: OnEntry): Promise<Replayed> {
    const reading = new Reading(this.#cores, new Audit(), onEntry);
    return reading.finish(() => reading.commitsFrom(0, 0));
  }
}

export class CapsuleSource implements ReplaySource {
  readonly #opened: Opened;
  readonly #cores: Cores;

  /** The suffix is whatever `cores` has beyond the checkpoint. */
  constructor(opened: Opened, cores: Cores) {
    this.#opened = opened;
    this.#cores = cores;
  }

  read(onEntry: OnEntry): Promise<Replayed> {
    const { checkpoint, snapshot, entries } = this.#opened;
    const reading = new Reading(this.#cores, Audit.resume(snapshot.state, snapshot.position), onEntry);
    return reading.finish(() => {
      for (const entry of entries) reading.follow(entry);
      return reading.commitsFrom(checkpoint.epoch.epoch, checkpoint.head?.length ?? 0);
    });
  }
}

/** Reads a run from whichever this node has. Nothing of it is pruned meanwhile. */
export function replay(chain: Chain, onEntry: OnEntry): Promise<Replayed> {
  return chain.whileKept(async (base) => (await sourceOf(chain, base)).read(onEntry));
}

export async function sourceOf(chain: Chain, base: FinalCheckpoint | null): Promise<ReplaySource> {
  return base ? new CapsuleSource(await chain.open(base), chain) : new JournalSource(chain);
}

class Reading {
  readonly #cores: Cores;
  readonly #audit: Audit;
  readonly #onEntry: OnEntry;
  #assents: Assents | undefined;

  constructor(cores: Cores, audit: Audit, onEntry: OnEntry) {
    this.#cores = cores;
    this.#audit = audit;
    this.#onEntry = onEntry;
  }

  readonly follow = (entry: Entry): void => {
    const { header, circle } = this.#cores;
    const { op } = entry;
    if (op.type === 'run.start') this.#assents = new Assents(assertNamedBy(header, op.manifest), circle);
    this.#assents?.follow(op);
    this.#onEntry(entry);
  };

  async commitsFrom(epoch: number, block: number): Promise<void> {
    const [cores, audit] = [this.#cores, this.#audit];
    for (const core of cores.journals.slice(epoch)) {
      for await (const { plain } of cores.blocks(core, core.epoch === epoch ? block : 0))
        audit.readCommit(decode(commit, plain), this.follow);
      const closed = cores.past[core.epoch];
      if (closed) this.follow(audit.openEpoch(closed.succession));
    }
  }

  async finish(read: () => Promise<void>): Promise<Replayed> {
    try {
      await read();
      return { audit: this.#audit, assents: this.#assents };
    } catch (error) {
      if (!(error instanceof ProtocolError)) throw error;
      const { position } = this.#audit;
      throw new FreeholdError(
        error.code === 'FORMAT_UNSUPPORTED' ? error.code : 'JOURNAL_CORRUPT',
        `The journal of ${this.#cores.header.runId} cannot be read at entry ${position}: ${error.message}`,
        { details: { position } },
      );
    }
  }
}
