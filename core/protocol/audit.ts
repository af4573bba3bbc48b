import { sameBytes, toHex } from './bytes.ts';
import { type Commit, type Entry, intentOf, type Op } from './entry.ts';
import type { Succession } from './epoch.ts';
import { coreKeyOf } from './head.ts';
import { tick } from './hlc.ts';
import { type Intent, sameIntent } from './intent.ts';
import { ProtocolError } from './protocol-error.ts';
import { Transcript, type TranscriptState } from './transcript.ts';
import { type Cut, EMPTY_CUT } from './tree.ts';

/**
 * Reads a journal as a sceptic. Beyond folding it, this holds the writer to its commitments: each must
 * match the fold so far, and the calls that it declares must be exactly those recorded after it.
 */
export class Audit {
  #transcript: Transcript | undefined;
  readonly #declared = new Map<string, Intent>();
  /** The place of the next entry in the canonical stream. */
  position = 0;
  commitments = 0;

  /** Goes on from between two commits of an earlier audit. */
  static resume(state: TranscriptState, position: number): Audit {
    const audit = new Audit();
    audit.#transcript = new Transcript(state);
    audit.position = position;
    return audit;
  }

  get transcript(): Transcript {
    if (!this.#transcript) throw new ProtocolError('FOLD_OUT_OF_ORDER', 'The journal is empty.');
    return this.#transcript;
  }

  /** After an error the audit is over, and `position` is the entry at fault. `onEntry` may find fault too. */
  readCommit({ position, entries }: Commit, onEntry?: (entry: Entry) => void): void {
    if (position !== this.position || entries.length === 0) {
      throw new ProtocolError(
        'FOLD_OUT_OF_ORDER',
        `Expected a commit that begins with entry ${this.position}.`,
      );
    }
    for (const entry of entries) {
      if (entry.op.type === 'epoch.open') {
        throw new ProtocolError(
          'FOLD_OUT_OF_ORDER',
          'An epoch is opened by a closure, never by its own writer.',
        );
      }
      this.#read(entry);
      onEntry?.(entry);
      this.position++;
    }
    this.#assertNoneOwed();
  }

  /** Folds the entry that a final succession stands for, which no core holds. */
  openEpoch({ closes, heads, basis, coreKey, executor, stateHash }: Succession): Entry<'epoch.open'> {
    const { transcript } = this;
    if (!sameBytes(stateHash, transcript.hash()))
      throw new ProtocolError('TRANSCRIPT_DIVERGED', 'The successor declared another transcript than this.');
    const ends = new Map(heads.map((head) => [toHex(coreKeyOf(head.signer)), head]));
    const endOf = (key: Uint8Array): Cut & { fork: number } => {
      const { length, treeHash, fork } = ends.get(toHex(key)) ?? { ...EMPTY_CUT, fork: 0 };
      return { length, treeHash, fork };
    };
    const op: Op<'epoch.open'> = {
      type: 'epoch.open',
      epoch: closes.epoch + 1,
      closed: { coreKey: closes.coreKey, ...endOf(closes.coreKey) },
      streams: transcript.snapshot().streams.map((stream) => ({ name: stream.id, ...endOf(stream.coreKey) })),
      coreKey,
      executor,
      basis,
    };
    // Every reader must derive the same entry, so its time is the next after the last, and no clock's.
    const entry = { at: tick(transcript.current.clock, 0), op };
    transcript.apply(entry);
    this.position++;
    return entry;
  }

  #read(entry: Entry): void {
    if (!this.#transcript) {
      this.#transcript = Transcript.start(entry);
    } else if (entry.op.type === 'transcript.commit') {
      this.#checkCommitment(entry.op);
    } else {
      this.#checkIntent(intentOf(entry.op));
      this.#transcript.apply(entry);
    }
  }

  #checkCommitment(op: Op<'transcript.commit'>): void {
    this.#assertNoneOwed();
    if (op.seq !== this.transcript.current.seq || !sameBytes(op.stateHash, this.transcript.hash())) {
      throw new ProtocolError('TRANSCRIPT_DIVERGED', 'The commitment does not match the entries before it.');
    }
    if (op.bridge) {
      if (!sameBytes(op.bridge.stateHash, this.transcript.hash(op.bridge.contract)))
        throw new ProtocolError('TRANSCRIPT_DIVERGED', 'The bridge does not lead to the same state.');
      this.transcript.bridge(op.bridge.contract);
    }
    for (const intent of op.intents) this.#declared.set(intent.id, intent);
    this.commitments++;
  }

  #checkIntent(recorded: Intent | null): void {
    if (!recorded) return;
    const declared = this.#declared.get(recorded.id);
    if (!declared || !sameIntent(declared, recorded)) {
      throw new ProtocolError('INTENT_UNDECLARED', `No commitment declares this ${recorded.kind} call.`);
    }
    this.#declared.delete(recorded.id);
  }

  #assertNoneOwed(): void {
    for (const { kind, id } of this.#declared.values()) {
      throw new ProtocolError('INTENT_UNDECLARED', `The ${kind} call ${id} is declared, but not recorded.`);
    }
  }
}
