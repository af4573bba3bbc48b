// The circle's ledger on an Autobase, whose view is a plain log of the blocks that witnesses append.
import type Autobase from 'autobase';
import type { Circle } from '../../core/coordination/circle.ts';
import { pause } from '../../core/node/clock.ts';
import { FreeholdError, messageOf } from '../../core/node/errors.ts';
import { sampledGauge } from '../../core/node/gauge.ts';
import type { Node } from '../../core/node/node.ts';
import type { Tunnels } from '../../core/node/peers.ts';
import { Rounds } from '../../core/node/rounds.ts';
import { sameBytes } from '../../core/protocol/bytes.ts';
import { coreKeyOf } from '../../core/protocol/head.ts';
import type { KeyPair } from '../../core/protocol/signature.ts';
import type { Ledger } from './finals.ts';
import { Acks } from './ledger/acks.ts';
import { applyBlock, indexersBlock, signersOf, writersToChange } from './ledger/indexers.ts';
import { Replication } from './ledger/replication.ts';
import { RestartableAutobase } from './ledger/restartable.ts';
import { type LedgerStorage, openStorage } from './ledger/storage.ts';

/** Autobase applies these again whenever their order changes, so a witness without a quorum stops here. */
export const MAX_PENDING_BLOCKS = 256;
/** Hypercore refuses a block of 15 MB, and by then the refusal would stop the Autobase. */
export const MAX_BLOCK_BYTES = 8 * 1024 * 1024;
const SKIP_LOOK_MS = 100;
const READ_DEADLINE_MS = 10_000;

export interface LedgerParts {
  circle: Circle;
  tunnels: Tunnels;
  /** Signs this witness's core, which the roster names as its `writer`. */
  writer: KeyPair;
}

/** The roster must name this node as a witness already. The ledger closes with the node. */
export async function openLedger(node: Node, parts: LedgerParts): Promise<Ledger> {
  const { circle, writer } = parts;
  const key = circle.roster.base;
  const named = circle.member(circle.self)?.writer;
  if (!key || !named || !sameBytes(named, coreKeyOf(writer.publicKey)))
    throw new FreeholdError(
      'NOT_A_MEMBER',
      'The roster does not name this node as a witness with this writer.',
    );

  const storage = await openStorage(node, circle.disk);
  const base = new RestartableAutobase(storage.corestore, key, {
    keyPair: writer,
    fastForward: false,
    ackInterval: 0,
    open: (store) => store.get('blocks'),
    async apply(nodes, view, host): Promise<void> {
      for (const { value } of nodes) await applyBlock(circle.id, value, view, host);
    },
  });
  const ledger = new AutobaseLedger(node, parts, storage, base);
  node.onClose(() => ledger.close());
  try {
    await ledger.start();
  } catch (cause) {
    throw new FreeholdError('STORAGE_FAILED', `Cannot open the ledger: ${messageOf(cause)}.`, { cause });
  }
  return ledger;
}

class AutobaseLedger implements Ledger {
  finalLength = 0;
  isIndexer = false;
  indexers = 0;
  readonly #node: Node;
  readonly #parts: LedgerParts;
  readonly #storage: LedgerStorage;
  readonly #base: Autobase;
  readonly #acks: Acks;
  readonly #replication: Replication;
  readonly #listeners: (() => void)[] = [];
  readonly #reporting = new Rounds(() => this.#report());
  readonly #enlisting = new Rounds(() => this.#enlist());
  readonly #onRoster = (): void => this.#run("Changing the Autobase's writers", this.#enlisting);
  #syncedOwnLength = 0;
  #enlistedVersion = -1;
  #appending = 0;
  #isClosed = false;

  constructor(node: Node, parts: LedgerParts, storage: LedgerStorage, base: Autobase) {
    this.#node = node;
    this.#parts = parts;
    this.#storage = storage;
    this.#base = base;
    this.#acks = new Acks(base, parts.circle, () => this.#replication.witnesses);
    this.#replication = new Replication({
      ...parts,
      base,
      ownBlocksSynced: () => this.#ownBlocksSynced(),
      onWitness: () => this.#acks.onWitness(),
    });
    base.on('warning', (error) => node.log.warn({ reason: messageOf(error) }, 'The Autobase met a problem.'));
    base.on('error', (error) => {
      node.health.fail(error);
      this.#stop();
    });
  }

  async start(): Promise<void> {
    const base = this.#base;
    await base.ready();
    await base.update();
    this.#node.health.assertIntact();
    await this.#enlisting.request();
    await this.#reporting.request();

    const onUpdate = (): void => {
      this.#acks.onUpdate();
      this.#run('Noting what is final', this.#reporting);
      this.#onRoster();
    };
    base.on('update', onUpdate).on('writable', onUpdate);
    this.#parts.circle.on('change', this.#onRoster);
    this.#replication.start();
    this.#gauge('final', 'Blocks of the Autobase that are final.', () => this.finalLength);
    this.#gauge('pending', 'Blocks of the Autobase that await finality.', () => this.#pendingBlocks);
    onUpdate();
  }

  get systemKey(): Uint8Array {
    return this.#base.core.key;
  }

  /** Autobase would do this by itself whenever it fell a little behind, so it may only while this is asked for. */
  async skipTo(systemKey: Uint8Array, length: number): Promise<void> {
    const base = this.#base;
    const { clock } = this.#parts.circle;
    try {
      for (let waitedMs = 0; base.view.signedLength < length; waitedMs += SKIP_LOOK_MS) {
        this.#assertOpen();
        if (waitedMs > READ_DEADLINE_MS)
          throw new FreeholdError('BLOCK_UNAVAILABLE', "No witness gave the Autobase's state.");
        Object.assign(base, { fastForwardEnabled: true, fastForwardFailedAt: 0 });
        base._queueStaticFastForward(systemKey);
        await pause(clock, SKIP_LOOK_MS);
      }
    } finally {
      base.fastForwardEnabled = false;
    }
    await this.#reporting.request();
  }

  async read(index: number): Promise<Uint8Array> {
    if (index >= this.finalLength)
      throw new FreeholdError('BLOCK_UNAVAILABLE', `Block ${index} is not final.`);
    try {
      return await this.#base.view.get(index, { timeout: READ_DEADLINE_MS });
    } catch (cause) {
      const message = `Cannot read block ${index} of the ledger: ${messageOf(cause)}.`;
      throw new FreeholdError('BLOCK_UNAVAILABLE', message, { cause });
    }
  }

  async append(block: Uint8Array): Promise<void> {
    // To the other witnesses an empty block would look like an acknowledgment.
    if (block.length === 0 || block.length > MAX_BLOCK_BYTES)
      throw new FreeholdError('LIMIT_EXCEEDED', `A block of the ledger has 1 to ${MAX_BLOCK_BYTES} bytes.`);
    if (this.#pendingBlocks + this.#appending >= MAX_PENDING_BLOCKS)
      throw new FreeholdError('NO_QUORUM', 'Too few witnesses are at work for anything to become final.');
    await this.#append(block);
  }

  onUpdate(listener: () => void): void {
    this.#listeners.push(listener);
  }

  async close(): Promise<void> {
    this.#stop();
    await this.#storage.stopSyncing();
    await this.#base.close();
    await this.#storage.corestore.close();
  }

  get #pendingBlocks(): number {
    return Math.max(0, this.#base.view.length - this.#base.view.signedLength);
  }

  async #append(block: Uint8Array): Promise<void> {
    this.#assertOpen();
    if (!this.#base.writable)
      throw new FreeholdError('WITNESS_NOT_READY', 'This witness is not a writer of the Autobase yet.');
    this.#appending++;
    try {
      await this.#base.append(block);
    } catch (error) {
      this.#assertOpen();
      throw new FreeholdError('WITNESS_NOT_READY', `The Autobase took no block: ${messageOf(error)}.`);
    } finally {
      this.#appending--;
    }
  }

  /** The first witness's first block starts the Autobase. Later ones bring its writers in line with the roster. */
  async #enlist(): Promise<void> {
    const { system, writable } = this.#base;
    const { roster, rosters } = this.#parts.circle;
    if (!system || !writable || roster.version === this.#enlistedVersion) return;
    const { add, remove } = writersToChange(roster, system);
    if (add.length + remove.length === 0) return;
    await this.#append(indexersBlock(rosters));
    this.#enlistedVersion = roster.version;
  }

  /** Finality is reported only once a power cut can no longer take it back. */
  async #report(): Promise<void> {
    const finalLength = Math.max(this.finalLength, this.#base.view.signedLength);
    const signers = signersOf(this.#base);
    const isIndexer = signers.some((key) => sameBytes(key, this.#parts.writer.publicKey));
    if (finalLength === this.finalLength && isIndexer === this.isIndexer && signers.length === this.indexers)
      return;
    await this.#sync();
    this.finalLength = finalLength;
    this.isIndexer = isIndexer;
    this.indexers = signers.length;
    for (const listener of this.#listeners) listener();
  }

  /** Only its own core can this witness fork. What it forgets of the others' it fetches again. */
  async #ownBlocksSynced(): Promise<void> {
    if (this.#base.local.length > this.#syncedOwnLength) await this.#sync();
  }

  async #sync(): Promise<void> {
    const { length } = this.#base.local;
    await this.#storage.sync();
    this.#syncedOwnLength = Math.max(this.#syncedOwnLength, length);
  }

  #run(what: string, rounds: Rounds): void {
    if (!this.#isClosed) rounds.request().catch((error: unknown) => this.#parts.circle.note(what, error));
  }

  #assertOpen(): void {
    this.#node.health.assertIntact();
    if (this.#isClosed) throw new FreeholdError('SHUTTING_DOWN', 'The node is shutting down.');
  }

  #stop(): void {
    this.#isClosed = true;
    this.#parts.circle.off('change', this.#onRoster);
    this.#acks.close();
    this.#replication.close();
  }

  #gauge(state: string, help: string, count: () => number): void {
    sampledGauge(this.#node.metrics, `freehold_ledger_${state}_blocks`, help, count);
  }
}
