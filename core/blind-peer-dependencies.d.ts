// The parts of the stock blind peer, and of its swarm, that Freehold uses.

declare module 'hyperswarm' {
  import type DHT from 'hyperdht';
  export default class Hyperswarm {
    constructor(options: {
      dht: DHT;
      keyPair: { publicKey: Uint8Array; secretKey: Uint8Array };
      maxPeers: number;
    });
    on(event: 'connection', listener: (connection: import('blind-peer').Connection) => void): this;
    /** Destroys its DHT too. */
    destroy(): Promise<void>;
  }
}

declare module 'blind-peer' {
  import type Hyperswarm from 'hyperswarm';
  export interface Connection {
    readonly destroying: boolean;
    on(event: 'error' | 'close', listener: () => void): this;
    destroy(): void;
  }
  export default class BlindPeer {
    /** Without `swarm` it would contact public hosts. */
    constructor(path: string, options: { swarm: Hyperswarm; maxBytes: number });
    readonly digest: { bytesAllocated: number };
    ready(): Promise<void>;
    listen(): Promise<void>;
    close(): Promise<void>;
    /** Opens a session on the core, which lasts as long as the connection. */
    protected _activateCore(connection: Connection, record: { key: Uint8Array }): Promise<void>;
  }
}
