import { crc32 } from 'node:zlib';
import { FreeholdError } from '../../core/node/errors.ts';
import type { PeerHandler, PeerId, Peers } from '../../core/node/peers.ts';
import type { Machine, Process } from './machine.ts';
import type { World } from './world.ts';

const REMEMBERED_REQUESTS = 64;
/** Polls, which change nothing and would crowd the rest out of memory. */
const POLLS = ['ping', 'feed', 'news', 'look'];

/** How likely each is, for every message. */
export interface Weather {
  loss: number;
  /** A message that is held up is overtaken by later ones. */
  delay: number;
  duplication: number;
  truncation: number;
}
export const CALM: Weather = { loss: 0, delay: 0, duplication: 0, truncation: 0 };

export interface Request {
  from: PeerId;
  to: PeerId;
  method: string;
  bytes: Uint8Array;
}

interface Socket {
  process: Process;
  handlers: Map<string, PeerHandler>;
  listeners: ((peer: PeerId) => void)[];
  /** For each connected peer, what fails the calls that await its answer. */
  connections: Map<PeerId, Set<() => void>>;
}

const unreachable = () => new FreeholdError('PEER_UNREACHABLE', 'The peer did not answer.');

export class Network {
  weather = CALM;
  /** Recent requests, for replaying. */
  readonly overheard: Request[] = [];
  /** When the last caller gives up whose message was lost without its noticing. */
  unawareUntilMs = 0;
  readonly #world: World;
  readonly #sockets = new Map<PeerId, Socket>();
  readonly #partitions = new Set<{ from: PeerId[]; to: PeerId[]; isOneWay: boolean }>();

  constructor(world: World) {
    this.#world = world;
  }

  attach(process: Process): Peers {
    const self = process.machine.id;
    const socket: Socket = { process, handlers: new Map(), listeners: [], connections: new Map() };
    this.#sockets.set(self, socket);
    // Those that found the circle have one roster, and announcing them would only have them compare it.
    if (this.#world.timeline.nowMs === 0) process.after(1, () => this.review({ announces: false }));
    else process.after(this.#world.chance.between(1, 30), () => this.review());
    return {
      self,
      connected: () => [...socket.connections.keys()],
      call: (to, method, bytes, deadlineMs) =>
        this.#call(socket, { from: self, to, method, bytes }, deadlineMs),
      serve: (method, handler) => void socket.handlers.set(method, handler),
      onChange: (listener) => void socket.listeners.push(listener),
      dropped: () => this.#world.saw('message dropped as invalid'),
    };
  }

  /** A one-way partition leaves the connection up, and swallows what is sent. Returns what heals it. */
  partition(from: Machine[], to: Machine[], isOneWay: boolean) {
    const partition = { from: from.map(({ id }) => id), to: to.map(({ id }) => id), isOneWay };
    this.#partitions.add(partition);
    this.review();
    return () => {
      this.#partitions.delete(partition);
      this.review();
    };
  }

  heal() {
    this.weather = CALM;
    this.#partitions.clear();
    this.review();
  }

  /** Whether each can hear the other. */
  links(a: Machine, b: Machine) {
    return !this.#blocks(a.id, b.id) && !this.#blocks(b.id, a.id);
  }

  /** Makes and breaks connections, after a process or a partition has come or gone. */
  review({ announces = true } = {}) {
    for (const [self, socket] of this.#sockets) {
      for (const [peer, other] of this.#sockets) {
        const isCut = [...this.#partitions].some(
          ({ from, to, isOneWay }) =>
            !isOneWay &&
            ((from.includes(self) && to.includes(peer)) || (from.includes(peer) && to.includes(self))),
        );
        const isUp = peer !== self && socket.process.isAlive && other.process.isAlive && !isCut;
        const waiting = socket.connections.get(peer);
        if (isUp === (waiting !== undefined)) continue;
        if (isUp) socket.connections.set(peer, new Set());
        else socket.connections.delete(peer);
        if (!announces) continue;
        socket.process.after(0, () => {
          for (const fail of waiting ?? []) fail();
          for (const listener of socket.listeners) listener(peer);
        });
      }
    }
  }

  /** Delivers a request for whose answer nobody waits. */
  inject(request: Request) {
    const process = this.#sockets.get(request.to)?.process;
    process?.after(0, () => void this.#serve(request).catch(() => undefined));
  }

  #blocks(sender: PeerId, receiver: PeerId) {
    return [...this.#partitions].some(({ from, to }) => from.includes(sender) && to.includes(receiver));
  }

  #call(caller: Socket, request: Request, deadlineMs: number) {
    const { chance } = this.#world;
    const { from, to, method } = request;
    const waiting = caller.connections.get(to);
    if (!caller.process.isAlive) return new Promise<never>(() => undefined);
    if (to === from) return this.#serve(request);
    if (!waiting) return Promise.reject(unreachable());
    if (!POLLS.includes(method) && this.overheard.push(request) > REMEMBERED_REQUESTS) this.overheard.shift();

    return new Promise<Uint8Array>((resolve, reject) => {
      const callee = this.#sockets.get(to)!.process;
      const settle = (outcome: () => void) => {
        waiting.delete(fail);
        cancelDeadline();
        outcome();
      };
      const fail = () => settle(() => reject(unreachable()));
      const cancelDeadline = caller.process.after(deadlineMs, fail);
      waiting.add(fail);
      // The transport mostly notices a loss well before the deadline.
      const givesUpAtMs = this.#world.timeline.nowMs + deadlineMs;
      const onLoss = () => {
        if (chance.happens(0.95)) caller.process.after(chance.between(10, 1500), fail);
        else this.unawareUntilMs = Math.max(this.unawareUntilMs, givesUpAtMs);
      };
      const reply = (outcome: () => void) =>
        this.#carry(callee, caller.process, () => settle(outcome), onLoss);
      const onAnswer = (answer: Uint8Array) => {
        const isCutShort = chance.happens(this.weather.truncation);
        reply(() => resolve(isCutShort ? answer.subarray(0, -1) : answer));
        if (method === 'hold' || method === 'seal' || method === 'claim') callee.reaches('after a vote');
      };
      const onRefusal = (error: unknown) => reply(() => reject(FreeholdError.from(error)));
      const arrive = () => void this.#serve(request).then(onAnswer, onRefusal);
      this.#carry(caller.process, callee, arrive, onLoss);
      if (chance.happens(this.weather.duplication))
        this.#world.timeline.after(chance.between(1, 1000), () => this.inject(request));
    });
  }

  #carry(sender: Process, receiver: Process, arrive: () => void, onLoss: () => void) {
    const { chance } = this.#world;
    if (!sender.isAlive) return;
    if (this.#blocks(sender.machine.id, receiver.machine.id) || chance.happens(this.weather.loss))
      return onLoss();
    receiver.after(
      chance.happens(this.weather.delay) ? chance.between(20, 800) : chance.between(1, 8),
      arrive,
    );
  }

  async #serve({ from, to, method, bytes }: Request) {
    const { process, handlers } = this.#sockets.get(to)!;
    const handler = handlers.get(method);
    if (!handler) throw unreachable();
    this.#world.fingerprint = crc32(bytes, this.#world.fingerprint);
    const answer = await handler(from, bytes);
    // Whatever a peer sends, it is refused by name.
    if (process.isAlive && Buffer.from(answer.buffer, answer.byteOffset, answer.length).includes('INTERNAL'))
      this.#world.fail(`${process.machine.name} broke on ${method}: ${Buffer.from(answer)}`);
    return answer;
  }
}
