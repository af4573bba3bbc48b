// The parts of HyperDHT, its Noise stream and its relay that Freehold uses, and no more.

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
    readonly socket: UdxSocket;
    /** Sends one packet beside the stream, which may be lost. */
    trySend(packet: Uint8Array): void;
    connect(socket: UdxSocket, remoteId: number, port: number, host: string): void;
    on(event: 'data', listener: (bytes: Uint8Array) => void): this;
    on(event: 'close' | 'error', listener: () => void): this;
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
    setKeepAlive(everyMs: number): void;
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
    /** `to` is where the other node sees this one. */
    ping(address: Address): Promise<{ to: Address }>;
    createRawStream(options: { framed: true }): UdxStream;
    announce(
      topic: Uint8Array,
      keyPair: DhtKeyPair,
      relayAddresses: Address[],
      options: { retries: number },
    ): AsyncIterable<{ peers: { publicKey: Uint8Array; relayAddresses: Address[] }[] }>;
    createServer(
      options: { shareLocalAddress: boolean; /** True refuses. */ firewall?: (key: Uint8Array) => boolean },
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
  import type { DhtKeyPair, SecretStream, UdxStream } from 'hyperdht';

  /** Runs Noise XX over any stream, so that each side learns the other's key. */
  const NoiseStream: new (
    isInitiator: boolean,
    raw: Duplex | UdxStream,
    options: { keyPair: DhtKeyPair },
  ) => SecretStream;
  type NoiseStream = SecretStream;
  export default NoiseStream;
}

declare module 'blind-relay' {
  import type { SecretStream, UdxStream } from 'hyperdht';

  export interface Session {
    /** The tokens that it waits on, and those that have been matched. */
    readonly _pairing: { size: number };
    readonly _links: { size: number };
    on(event: 'error', listener: () => void): this;
  }
  interface Server {
    readonly stats: { pairings: { active: number } };
    accept(connection: SecretStream, options: { id: Uint8Array }): Session;
  }
  interface Pairing {
    /** The id of the relay's end of the stream. */
    on(event: 'data', listener: (remoteId: number) => void): this;
    on(event: 'close' | 'error', listener: () => void): this;
  }
  interface Client {
    pair(isInitiator: boolean, token: Buffer, stream: UdxStream): Pairing;
  }

  const relay: {
    Server: new (options: { createStream(options: object): UdxStream }) => Server;
    Client: { from(connection: SecretStream, options: { id: Uint8Array }): Client };
  };
  export default relay;
}
