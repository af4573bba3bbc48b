// The parts of Autobase that Freehold uses, and no more.

declare module 'autobase' {
  import type { Duplex } from 'node:stream';
  import type Corestore from 'corestore';

  export interface View {
    readonly length: number;
    /** Blocks below this are signed by a majority of the indexers. */
    readonly signedLength: number;
    get(index: number, options: { timeout: number }): Promise<Uint8Array>;
    append(block: Uint8Array): Promise<unknown>;
  }

  /** Includes the effects of blocks that are not final. */
  export interface System {
    readonly indexers: { key: Uint8Array }[];
    /** Those that were added as indexers, and have written nothing yet. */
    readonly pendingIndexers: Uint8Array[];
    /** Null only for a writer that has never been added. */
    get(key: Uint8Array): Promise<object | null>;
  }

  export interface Host {
    readonly key: Uint8Array;
    readonly system: System;
    addWriter(key: Uint8Array, options: { indexer: true }): Promise<void>;
    /** Throws for the last indexer, of which `removeable` says no. */
    removeWriter(key: Uint8Array): Promise<void>;
    removeable(key: Uint8Array): boolean;
  }

  export interface Handlers {
    keyPair: { publicKey: Uint8Array; secretKey: Uint8Array };
    fastForward: false;
    /** 0 turns its own timer off. */
    ackInterval: 0;
    open(store: { get(name: string): View }): View;
    apply(nodes: { value: Uint8Array }[], view: View, host: Host): Promise<void>;
  }

  export default class Autobase {
    constructor(store: Corestore, key: Uint8Array, handlers: Handlers);
    readonly view: View;
    readonly local: { readonly key: Uint8Array; readonly length: number };
    /** The system's core. Its signers are the indexers in force. */
    readonly core: {
      readonly key: Uint8Array;
      readonly manifest: { signers: { publicKey: Uint8Array }[] } | null;
    };
    /** Null for a moment while the indexers change. */
    readonly system: System | null;
    readonly writable: boolean;
    /** The latest blocks, on which no other builds yet, by the keys of their writers' cores. */
    heads(): { key: Uint8Array }[];
    // Not public. With these it takes the signed state that a key names, and reads nothing from before that.
    fastForwardEnabled: boolean;
    fastForwardFailedAt: number;
    _queueStaticFastForward(systemKey: Uint8Array): void;
    // Not public either. With these it takes up, once after it has opened, what it had applied before.
    _catchupApplyState(): Promise<boolean>;
    _caughtup: boolean;
    readonly linearizer: object;
    readonly _applyState: {
      /** Has `catchup` undo all that is not indexed. */
      indexersUpdated: boolean;
      shouldMigrate(): Promise<boolean>;
      catchup(linearizer: object): Promise<boolean>;
    };
    ready(): Promise<void>;
    update(): Promise<void>;
    /** Null appends an acknowledgment, whether or not Autobase sees a need for one. */
    append(block: Uint8Array | null): Promise<number>;
    ack(): Promise<void>;
    /** The stream is of streamx, which has all that piping needs. */
    replicate(isInitiator: boolean, options: { keepAlive: false }): Duplex;
    on(event: 'update' | 'writable', listener: () => void): this;
    on(event: 'error' | 'warning', listener: (error: Error) => void): this;
    /** Closes the Corestore too. */
    close(): Promise<void>;
  }
}
