import type { PeerId } from '../node/peers.ts';
import type { Circle } from './circle.ts';
import type { Answer, Request } from './messages.ts';

const GOSSIP_MS = 250;
const TELL_DEADLINE_MS = 2000;

type Topic = 'engagements' | 'contracts';

/** A short list of signed records, which come to the same whatever the order in which they are merged. */
export interface Rumours<M extends Topic> {
  all(): Request<M> & Answer<M>;
  /** Resolves once they are on disk. */
  merge(theirs: Request<M> | Answer<M>): Promise<void>;
}

/** Has every member hold the whole list, by comparing it with each on connecting and after each change. */
export class Gossip<M extends Topic> {
  readonly #circle: Circle;
  readonly #topic: M;
  readonly #held: Rumours<M>;
  /** The members that have all that is held. Replaced on each change. */
  #told = new Set<PeerId>();
  #compareSoon: (() => void) | undefined;

  constructor(circle: Circle, topic: M, held: Rumours<M>) {
    this.#circle = circle;
    this.#topic = topic;
    this.#held = held;
  }

  start(): void {
    const circle = this.#circle;
    circle.serve(this.#topic, async (theirs) => {
      await this.#held.merge(theirs);
      return this.#held.all();
    });
    const compareSoon = circle.repeatOnDemand(`Comparing ${this.#topic}`, GOSSIP_MS, async () => {
      await this.tellAll();
      return this.#untold.length === 0;
    });
    circle.peers.onChange((peer) => {
      this.#told.delete(peer);
      compareSoon();
    });
    circle.on('change', compareSoon);
    this.#compareSoon = compareSoon;
    compareSoon();
  }

  changed(): void {
    this.#told = new Set();
    this.#compareSoon?.();
  }

  /** Resolves once this node and a majority of the witnesses have all that any of them had. */
  async spread(): Promise<void> {
    if (this.#circle.witnesses.length === 0) return;
    for (const theirs of (await this.#circle.poll(this.#topic, this.#held.all())).values())
      await this.#held.merge(theirs);
  }

  /** Tries each connected member that may lack something. Never rejects. */
  async tellAll(): Promise<void> {
    const circle = this.#circle;
    const told = this.#told;
    const tell = async (peer: PeerId): Promise<void> => {
      const theirs = await circle.ask(peer, this.#topic, this.#held.all(), { deadlineMs: TELL_DEADLINE_MS });
      told.add(peer);
      await circle.trusting(peer, () => this.#held.merge(theirs));
    };
    await Promise.allSettled(this.#untold.map(tell));
  }

  get #untold(): PeerId[] {
    const circle = this.#circle;
    return circle.peers.connected().filter((peer) => circle.member(peer) && !this.#told.has(peer));
  }
}
