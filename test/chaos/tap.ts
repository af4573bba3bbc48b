// The last stretch of wire before the gateway. It notes each request as it arrives, and can hold one back.
import type { Server, Socket } from 'node:net';
import type { Knock } from './history.ts';

interface Held {
  knock: Knock;
  release(): void;
}

const fieldOf = (head: string, name: string) => new RegExp(`^${name}: (.*)\r$`, 'im').exec(head)?.[1];

export class Tap {
  readonly knocks: Knock[] = [];
  readonly #listening: Server;
  readonly #sockets = new Set<Socket>();
  readonly #latestEpochs = new Map<string, number>();
  /** A call that is tried again keeps its mark. */
  readonly #byMark = new Map<string, Knock[]>();
  readonly #held = new Set<Held>();
  readonly #traps = new Map<string, () => void>();

  constructor(listening: Server, connect: () => Promise<Socket>) {
    this.#listening = listening.on('connection', (caller) => {
      this.#keep(caller);
      connect().then(
        (gateway) => this.#relay(caller, this.#keep(gateway)),
        () => caller.destroy(),
      );
    });
  }

  /** Holds back the next effect from that address until a successor has called. Resolves once it has one. */
  trap(address: string) {
    return new Promise<void>((resolve) => this.#traps.set(address, resolve));
  }

  releaseAll() {
    this.#traps.clear();
    for (const { release } of this.#held) release();
  }

  /** If an earlier try of the call went unanswered, it may be that one which got through. */
  sawAtBank(mark: string) {
    const open = this.#byMark.get(mark)?.filter(({ answer, reachedBank }) => !answer && !reachedBank);
    if (open?.[0]) open[0].reachedBank = true;
  }

  close() {
    this.#listening.close();
    for (const socket of this.#sockets) socket.destroy();
  }

  #keep(socket: Socket) {
    this.#sockets.add(socket);
    return socket
      .setNoDelay()
      .on('error', () => undefined)
      .on('close', () => this.#sockets.delete(socket));
  }

  #relay(caller: Socket, gateway: Socket) {
    let current: Knock | undefined;
    let waiting: Buffer[] | undefined;
    gateway.on('close', () => caller.destroy());
    caller.on('close', () => waiting || gateway.destroy());
    gateway.on('data', (bytes: Buffer) => {
      const head = bytes.toString('latin1');
      if (current && head.startsWith('HTTP/1.1 '))
        current.answer ??= (fieldOf(head, 'freehold-outcome') ?? 'refused') as Knock['answer'];
      caller.write(bytes);
    });
    caller.on('data', (bytes: Buffer) => {
      if (waiting) return void waiting.push(bytes);
      const head = bytes.toString('latin1');
      if (!/^\w+ \/v1\/upstreams\//.test(head)) return void gateway.write(bytes);
      const [runId, epoch] = [fieldOf(head, 'freehold-run')!, Number(fieldOf(head, 'freehold-epoch'))];
      const knock: Knock = (current = { runId, epoch, isLate: false, reachedBank: false });
      this.#noteEpoch(knock);
      const request = (waiting = [bytes]);
      const held = {
        knock,
        release: () => {
          this.#held.delete(held);
          waiting = undefined;
          if (!gateway.destroyed) this.#arrive(knock, fieldOf(head, 'request-mark')!);
          gateway.write(Buffer.concat(request));
        },
      };
      const spring = head.startsWith('POST') && this.#traps.get(caller.remoteAddress!);
      if (!spring) return held.release();
      this.#traps.delete(caller.remoteAddress!);
      this.#held.add(held);
      spring();
    });
  }

  /** What was held back goes first, so that nothing but the fence can stop it. */
  #noteEpoch({ runId, epoch }: Knock) {
    this.#latestEpochs.set(runId, Math.max(epoch, this.#latestEpochs.get(runId) ?? 0));
    for (const { knock, release } of this.#held) if (knock.runId === runId && knock.epoch < epoch) release();
  }

  #arrive(knock: Knock, mark: string) {
    knock.isLate = knock.epoch < this.#latestEpochs.get(knock.runId)!;
    this.knocks.push(knock);
    this.#byMark.set(mark, [...(this.#byMark.get(mark) ?? []), knock]);
  }
}
