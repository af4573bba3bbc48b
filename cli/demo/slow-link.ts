import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';

/** Delivers what was held up, and resolves with the start of the answer. */
export type Release = () => Promise<string>;

/** Plays a network between a circle and a gateway, in which one request can be held up. */
export class SlowLink {
  readonly #sockets = new Set<Socket>();
  readonly #server;
  #wanted: { pattern: RegExp; onHeld(release: Release): void } | undefined;

  constructor(gateway: string) {
    this.#server = createServer({ noDelay: true }, (caller) =>
      this.#relay(caller, Number(new URL(gateway).port)),
    );
  }

  async listen(): Promise<string> {
    await once(this.#server.listen(0, '127.0.0.1'), 'listening');
    return `http://127.0.0.1:${(this.#server.address() as AddressInfo).port}`;
  }

  /** Resolves when the next request that matches has been sent. */
  hold(pattern: RegExp): Promise<Release> {
    return new Promise((onHeld) => (this.#wanted = { pattern, onHeld }));
  }

  close(): void {
    this.#server.close();
    for (const socket of this.#sockets) socket.destroy();
  }

  #keep(socket: Socket): Socket {
    this.#sockets.add(socket);
    return socket.on('error', () => undefined).on('close', () => this.#sockets.delete(socket));
  }

  #relay(caller: Socket, port: number): void {
    const gateway = this.#keep(connect({ port, host: '127.0.0.1', noDelay: true })).on('close', () =>
      caller.destroy(),
    );
    let held: Buffer[] | undefined;
    gateway.pipe(caller);
    this.#keep(caller).on('close', () => held || gateway.destroy());
    caller.on('data', (bytes: Buffer) => {
      const wanted = this.#wanted;
      if (held) return void held.push(bytes);
      if (!wanted?.pattern.test(bytes.toString('latin1'))) return void gateway.write(bytes);
      const request = (held = [bytes]);
      this.#wanted = undefined;
      wanted.onHeld(async () => {
        held = undefined;
        gateway.write(Buffer.concat(request));
        const [answer] = (await once(gateway, 'data')) as [Buffer];
        return answer.toString();
      });
    });
  }
}
