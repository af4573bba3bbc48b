import { readFile } from 'node:fs/promises';
import { isIPv4 } from 'node:net';
import { fromHex, toHex } from '../../protocol/bytes.ts';
import { decode, encode, list, struct, text, uint, versioned } from '../../protocol/codec.ts';
import { publicKey } from '../../protocol/signature.ts';
import { writeDurably } from '../durable-file.ts';
import { codeOf, messageOf } from '../errors.ts';
import type { HostPort } from '../network.ts';
import type { Logger } from '../node.ts';
import type { PeerId } from '../peers.ts';
import { Rounds } from '../rounds.ts';

const MAX_ADDRESSES = 1024;
const MAX_PORT = 65_535;

const stored = versioned(
  'address book',
  1,
  struct({
    ownPort: uint,
    peers: list(struct({ key: publicKey, host: text(64), port: uint }), MAX_ADDRESSES),
  }),
);

/** Where each peer was last reached, so that members find each other with no bootstrap node. It is only a cache. */
export class AddressBook {
  readonly #file: string;
  readonly #log: Logger;
  readonly #addresses = new Map<PeerId, HostPort>();
  readonly #saving = new Rounds(() => this.#save());
  #ownPort = 0;

  private constructor(file: string, log: Logger) {
    this.#file = file;
    this.#log = log;
  }

  static async open(file: string, log: Logger): Promise<AddressBook> {
    const book = new AddressBook(file, log);
    try {
      const { ownPort, peers } = decode(stored, await readFile(file));
      if (ownPort <= MAX_PORT) book.#ownPort = ownPort;
      for (const { key, host, port } of peers)
        if (isIPv4(host) && port > 0 && port <= MAX_PORT) book.#addresses.set(toHex(key), { host, port });
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') log.warn({ reason: messageOf(error) }, `Ignoring ${file}.`);
    }
    return book;
  }

  /** The port at which the peers remember this node, or 0. */
  get ownPort(): number {
    return this.#ownPort;
  }

  set ownPort(port: number) {
    this.#ownPort = port;
  }

  get peers(): PeerId[] {
    return [...this.#addresses.keys()];
  }

  addressOf(peer: PeerId): HostPort | undefined {
    return this.#addresses.get(peer);
  }

  remember(peer: PeerId, address: HostPort): void {
    // A map keeps the order of insertion, so the first is the one not seen for longest.
    this.#addresses.delete(peer);
    this.#addresses.set(peer, address);
    const [oldest] = this.#addresses.keys();
    if (oldest && this.#addresses.size > MAX_ADDRESSES) this.#addresses.delete(oldest);
    void this.#saving.request();
  }

  saved(): Promise<void> {
    return this.#saving.latest;
  }

  async #save(): Promise<void> {
    const peers = [...this.#addresses].map(([peer, address]) => ({ key: fromHex(peer), ...address }));
    try {
      await writeDurably(this.#file, encode(stored, { ownPort: this.#ownPort, peers }));
    } catch (error) {
      this.#log.debug({ reason: messageOf(error) }, `Cannot write ${this.#file}.`);
    }
  }
}
