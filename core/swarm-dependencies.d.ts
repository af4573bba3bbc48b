// The parts of HyperDHT and its Noise stream that Freehold uses, and no more.

declare module 'hyperdht' {
  export interface Address {
    host: string;
    port: number;
  }
  export interface DhtKeyPair {
    publicKey: Uint8Array;
    secretKey: Uint8Array;
  }

  export interface UdxSocket {
    send(packet: Uint8Array, port: number, host: string, ttl?: number): Promise<boolean>;
    trySend(packet: Uint8Array, port: number, host: string, ttl?: number): void;
  }
  export interface UdxStream {
    readonly remoteHost: string;
    readonly remotePort: number;
    connect(socket: UdxSocket, remoteId: number, port: number, host: string): void;
    on(event: 'data', listener: (bytes: Uint8Array) => void): this;
    off(event: 'data', listener: (bytes: Uint8Array) => void): this;
    destroy(): void;
  }
  export interface Udx {
    createSocket(options?: object): UdxSocket;
    createStream(id: number, options?: object): UdxStream;
  }

  /** A Noise session. Each write arrives as one `data` event. */
  export interface SecretStream {
    readonly isInitiator: boolean;
    readonly remotePublicKey: Uint8Array;
    readonly destroying: boolean;
    /** Resolves false if the stream ends first. The two fields below are set once it has resolved true. */
    readonly opened: Promise<boolean>;
    readonly handshakeHash: Uint8Array;
    readonly rawStream: UdxStream;
    write(message: Uint8Array): boolean;
    on(event: 'data', listener: (message: Uint8Array) => void): this;
    on(event: 'drain' | 'end' | 'close', listener: () => void): this;
    on(event: 'error', listener: (error: Error) => void): this;
    destroy(): void;
  }

  export interface Server {
    readonly relayAddresses: Address[];
    /** Takes connections at once, but resolves only after a round of announcements. */
    listen(keyPair: DhtKeyPair): Promise<unknown>;
    refresh(): void;
    close(): Promise<void>;
  }

  export interface DhtOptions {
    /** Left undefined, it means the public DHT's bootstrap nodes. */
    bootstrap: Address[] | undefined;
    host: string;
    /** The ports to try, from the first up to but without the second. */
    port: [number, number];
    /** Whether to take any free port when those are taken. */
    anyPort: boolean;
    firewalled?: boolean;
    ephemeral?: boolean;
    connectionKeepAlive: false;
  }

  export default class DHT {
    constructor(options: DhtOptions);
    readonly udx: Udx;
    readonly io: { networkInterfaces: { destroy(): unknown } };
    readonly _nat: { add(host: string, port: number): void };
    once(event: 'listening', listener: () => void): this;
    bind(): Promise<void>;
    fullyBootstrapped(): Promise<void>;
    localAddress(): Address;
    /** Where others see this node, once that is known and if it is not behind a firewall. */
    remoteAddress(): Address | null;
    ping(address: Address): Promise<unknown>;
    announce(
      topic: Uint8Array,
      keyPair: DhtKeyPair,
      relayAddresses: Address[],
      options: { retries: number },
    ): AsyncIterable<{ peers: { publicKey: Uint8Array; relayAddresses: Address[] }[] }>;
    createServer(
      options: { shareLocalAddress: boolean },
      onConnection: (socket: SecretStream) => void,
    ): Server;
    /** A peer's own address serves as a relay address, and then no other node is needed. */
    connect(
      publicKey: Uint8Array,
      options: { keyPair: DhtKeyPair; relayAddresses: Address[]; localConnection: boolean },
    ): SecretStream;
    destroy(options: { force: boolean }): Promise<void>;
  }
}

declare module '@hyperswarm/secret-stream' {
  import type { Duplex } from 'node:stream';
  import type { DhtKeyPair, SecretStream } from 'hyperdht';

  /** Runs Noise XX over any stream, so that each side learns the other's key. */
  const NoiseStream: new (
    isInitiator: boolean,
    raw: Duplex,
    options: { keyPair: DhtKeyPair },
  ) => SecretStream;
  type NoiseStream = SecretStream;
  export default NoiseStream;
}
