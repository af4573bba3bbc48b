// The parts of untyped dependencies that Freehold uses, and no more.

declare module 'hypercore-crypto' {
  interface TreeNode {
    index: number;
    size: number;
    hash: Uint8Array;
  }
  const crypto: {
    keyPair(seed?: Uint8Array): { publicKey: Uint8Array; secretKey: Uint8Array };
    sign(message: Uint8Array, secretKey: Uint8Array): Uint8Array;
    verify(message: Uint8Array, signature: Uint8Array, publicKey: Uint8Array): boolean;
    hash(parts: Uint8Array[]): Uint8Array;
    data(block: Uint8Array): Uint8Array;
    parent(left: TreeNode, right: TreeNode): Uint8Array;
    tree(roots: TreeNode[]): Uint8Array;
    namespace(name: string, ids: [number]): [Uint8Array];
  };
  export default crypto;
}

declare module 'hypercore' {
  export interface Manifest {
    version: 1;
    signers: { publicKey: Uint8Array }[];
  }
  export interface UpgradeProof {
    fork: number;
    upgrade: {
      length: number;
      nodes: { index: number; size: number; hash: Uint8Array }[];
      additionalNodes: unknown[];
      signature: Uint8Array;
    };
  }
  export default class Hypercore {
    constructor(path: string, options: { key: Uint8Array; manifest: Manifest; allowBackup: true });
    static defaultStorage(
      path: string,
      options: { allowBackup: true; writeBufferSize: number; maxOpenFiles: number },
    ): object;
    static blockEncryptionKey(coreKey: Uint8Array, encryptionKey: Uint8Array): Uint8Array;
    static DefaultEncryption: {
      PADDING: number;
      /** Decrypts in place. */
      decrypt(index: number, block: Uint8Array, blockKey: Uint8Array): void;
    };
    readonly key: Uint8Array;
    readonly length: number;
    readonly manifest: Manifest | null;
    readonly closing: Promise<void> | null;
    readonly state: { fork: number; length: number; signature: Uint8Array; hash(): Uint8Array };
    ready(): Promise<void>;
    append(
      blocks: Uint8Array[],
      options:
        | { keyPair: { publicKey: Uint8Array; secretKey: Uint8Array }; postappend(raw: Uint8Array[]): void }
        | { signature: Uint8Array },
    ): Promise<{ length: number }>;
    get(index: number, options: { timeout: number; raw: boolean }): Promise<Uint8Array>;
    clear(start: number, end: number): Promise<unknown>;
    /** Closes every session, and deletes the core. */
    purge(): Promise<void>;
    treeHash(length: number): Promise<Uint8Array>;
    static treeHashFromStorage(session: Hypercore, length: number): Promise<Uint8Array>;
    proof(options: {
      hash: { index: number; nodes: 0 };
    }): Promise<{ hash: { nodes: { size: number; hash: Uint8Array }[] } }>;
    proof(options: { upgrade: { start: number; length: number } }): Promise<UpgradeProof>;
    close(): Promise<void>;
  }
}

declare module 'rache' {
  export default class Rache {
    constructor(options: { maxSize: number });
    readonly maxSize: number;
  }
}

declare module 'hyperbee' {
  import type Rache from 'rache';
  export interface BeeCore {
    readonly opened: true;
    readonly writable: true;
    readonly fork: 0;
    readonly length: number;
    get(index: number, options: { valueEncoding: { decode(block: Buffer): unknown } }): Promise<unknown>;
    append(blocks: Uint8Array | Uint8Array[]): Promise<void>;
    update(): Promise<void>;
    /** Where it keeps decoded nodes and keys, in place of 65,536 of its own. */
    readonly globalCache?: Rache;
    /** With these three, Hyperbee says which blocks a node points to, as soon as it has read that node. */
    readonly core?: object;
    readonly signedLength?: number;
    download?(range: { blocks: number[] }): void;
  }
  export default class Hyperbee {
    /** As a `_view` it does not listen to its core. */
    constructor(core: BeeCore, options: { extension: false; sessions: false; _view: true });
    batch(): {
      put(key: Uint8Array, value: Uint8Array, options?: { cas(): boolean }): Promise<void>;
      del(key: Uint8Array, options?: { cas(): boolean }): Promise<void>;
      flush(): Promise<void>;
      createRangeIterator(range: { gt: Uint8Array; lt: Uint8Array; reverse: boolean; limit: number }): {
        open(): Promise<void>;
        next(): Promise<{ key: Buffer } | null>;
      };
      close(): Promise<void>;
    };
  }
}

declare module 'corestore' {
  import type Hypercore from 'hypercore';
  import type { Manifest } from 'hypercore';

  export interface RocksRead {
    get(key: Uint8Array): Promise<Uint8Array | null>;
    tryFlush(): void;
  }
  export interface RocksWrite {
    tryPut(key: Uint8Array, value: Uint8Array): void;
    tryDelete(key: Uint8Array): void;
    tryDeleteRange(start: Uint8Array, end: Uint8Array): void;
    flush(): Promise<void>;
  }
  export interface RocksRange {
    gt?: Uint8Array;
    gte?: Uint8Array;
    lt?: Uint8Array;
    reverse?: boolean;
    limit?: number;
    capacity: number;
  }
  export interface Rocks {
    readonly path: string;
    readonly defaultColumnFamily: object;
    /** Sessions, which the caller closes. */
    snapshot(): Rocks;
    columnFamily(family: object): Rocks;
    close(): Promise<void>;
    read(options: { autoDestroy: true }): RocksRead;
    write(options: { autoDestroy: true }): RocksWrite;
    iterator(range: RocksRange): AsyncIterable<{ key: Uint8Array; value: Uint8Array }>;
    flush(): Promise<void>;
    compactRange(
      start: Uint8Array | null,
      end: Uint8Array | null,
      options?: Record<string, number>,
    ): Promise<void>;
    currentWalFile(): Promise<{ path: string; number: number }>;
  }
  export default class Corestore {
    /** Takes what `Hypercore.defaultStorage` returns. */
    constructor(storage: object);
    /** `rocks` is the default column family, which Corestore leaves empty; `db` is its own. */
    readonly storage: { rocks: Rocks; db: Rocks };
    ready(): Promise<void>;
    get(options: { key: Uint8Array; manifest?: Manifest; encryption?: { key: Uint8Array } }): Hypercore;
    close(): Promise<void>;
  }
}

declare module 'rocksdb-native' {
  import type { Rocks } from 'corestore';

  interface RocksDB extends Rocks {
    ready(): Promise<void>;
    close(): Promise<void>;
  }
  const RocksDB: new (path: string, options: { writeBufferSize: number; maxOpenFiles: number }) => RocksDB;
  export default RocksDB;
}

declare module 'fs-native-extensions' {
  const extensions: {
    tryLock(fd: number, options?: { shared: boolean }): boolean;
  };
  export default extensions;
}

declare module 'sodium-native' {
  type Bytes = Uint8Array;
  const sodium: {
    crypto_aead_xchacha20poly1305_ietf_encrypt(
      ciphertext: Bytes,
      message: Bytes,
      associated: Bytes,
      secretNonce: null,
      nonce: Bytes,
      key: Bytes,
    ): number;
    /** Throws unless the ciphertext is authentic. */
    crypto_aead_xchacha20poly1305_ietf_decrypt(
      message: Bytes,
      secretNonce: null,
      ciphertext: Bytes,
      associated: Bytes,
      nonce: Bytes,
      key: Bytes,
    ): number;
    crypto_box_seed_keypair(publicKey: Bytes, secretKey: Bytes, seed: Bytes): void;
    crypto_box_seal(ciphertext: Bytes, message: Bytes, publicKey: Bytes): void;
    crypto_box_seal_open(message: Bytes, ciphertext: Bytes, publicKey: Bytes, secretKey: Bytes): boolean;
    crypto_sign_ed25519_pk_to_curve25519(boxKey: Bytes, signingKey: Bytes): void;
    crypto_sign_ed25519_sk_to_curve25519(boxKey: Bytes, signingKey: Bytes): void;
    randombytes_buf(target: Bytes): void;
  };
  export default sodium;
}

declare module 'bencode' {
  const bencode: { encode(value: object): Uint8Array; decode(bytes: Uint8Array): unknown };
  export default bencode;
}

declare module 'bittorrent-protocol' {
  type BlockCallback = (error: Error | null, block?: Uint8Array | null) => void;
  export default class Wire {
    readonly peerChoking: boolean;
    readonly peerPieces: { get(index: number): boolean };
    readonly peerExtendedHandshake: { metadata_size?: unknown };
    readonly extendedMapping: Record<number, string>;
    extendedHandshake: Record<string, number>;
    /** Takes what the wire wants sent. */
    push: (bytes: Uint8Array | null) => void;
    _write(bytes: Uint8Array, done: () => void): void;
    _message(id: number, numbers: number[], data: Uint8Array): void;
    handshake(infohash: Uint8Array, peerId: Uint8Array): void;
    bitfield(bits: Uint8Array): void;
    unchoke(): void;
    interested(): void;
    request(index: number, offset: number, length: number, done: BlockCallback): void;
    extended(name: string, message: Uint8Array): void;
    on(event: 'handshake', listener: (infohash: string) => unknown): this;
    on(
      event: 'request',
      listener: (index: number, offset: number, length: number, respond: BlockCallback) => void,
    ): this;
    on(event: 'extended', listener: (name: string | number, message: unknown) => unknown): this;
    on(event: 'unknownmessage', listener: (message: Uint8Array) => void): this;
  }
}

declare module 'bittorrent-dht' {
  import { EventEmitter } from 'node:events';
  export default class DHT extends EventEmitter {
    /** Without `bootstrap` it would contact public routers. */
    constructor(options: { bootstrap: { host: string; port: number }[] | false; socket: EventEmitter });
    listen(port: number, host: string): void;
    lookup(infohash: Buffer, done: (error?: Error | null) => void): void;
    announce(infohash: Buffer, port: number, done: (error?: Error | null) => void): void;
    destroy(done: () => void): void;
  }
}
