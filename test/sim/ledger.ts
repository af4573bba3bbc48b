import { toHex } from '../../core/protocol/bytes.ts';
import { finalityQuorum } from '../../core/protocol/roster.ts';
import type { Ledger } from '../../roles/witness/finals.ts';
import type { Machine, Process } from './machine.ts';
import type { World } from './world.ts';

interface Replica {
  process: Process;
  finalLength: number;
  listeners: (() => void)[];
}

/**
 * A model of Autobase. A majority of indexers that are running and connected makes blocks final, in an order that
 * keeps each writer's own and need not be the order of appending. Each witness hears of it in its own time.
 */
export class Autobase {
  readonly #world: World;
  readonly #final: Uint8Array[] = [];
  readonly #replicas = new Map<Machine, Replica>();
  readonly #provisional: { writer: Machine; block: Uint8Array }[] = [];
  #indexers: Machine[] = [];
  /** Of the roster that named them. */
  #version = -1;

  constructor(world: World) {
    this.#world = world;
    this.#tick();
  }

  open(process: Process): Ledger {
    const { chance } = this.#world;
    const { machine } = process;
    // A crash may cost a replica the newest of what it knew to be final.
    const finalLength = Math.max(0, (this.#replicas.get(machine)?.finalLength ?? 0) - chance.between(0, 2));
    const replica: Replica = { process, finalLength, listeners: [] };
    this.#replicas.set(machine, replica);
    if (this.#indexers.length === 0) this.#appoint(process);
    const isIndexer = () => this.#indexers.includes(machine);
    const indexers = () => this.#indexers.length;
    return {
      get indexers() {
        return indexers();
      },
      get finalLength() {
        return replica.finalLength;
      },
      get isIndexer() {
        return isIndexer();
      },
      read: async (index) => this.#final[index]!,
      append: async (block) => {
        await process.sleep(chance.between(1, 5));
        this.#provisional.push({ writer: machine, block });
      },
      onUpdate: (listener) => void replica.listeners.push(listener),
    };
  }

  #tick() {
    const { chance, network, timeline } = this.#world;
    timeline.after(chance.between(10, 80), () => this.#tick());
    const running = [...this.#replicas.values()].filter(({ process }) => process.isRunning);
    const replica = chance.pick(running);
    if (!replica) return;
    const near = running.filter(({ process }) => network.links(replica.process.machine, process.machine));
    const machines = near.map(({ process }) => process.machine);
    const voters = machines.filter((machine) => this.#indexers.includes(machine));
    if (voters.length >= finalityQuorum(this.#indexers.length)) {
      this.#finalize(machines);
      this.#appoint(replica.process);
      this.#advance(replica, this.#final.length);
    }
    for (const other of near) if (chance.happens(0.7)) this.#advance(other, replica.finalLength);
  }

  #finalize(writers: Machine[]) {
    const { chance, oracle } = this.#world;
    for (;;) {
      const chosen = chance.pick(this.#provisional.filter(({ writer }) => writers.includes(writer)));
      if (!chosen) return;
      const oldest = this.#provisional.findIndex(({ writer }) => writer === chosen.writer);
      const { block } = this.#provisional.splice(oldest, 1)[0]!;
      this.#final.push(block);
      oracle.ordered(block);
    }
  }

  #advance(replica: Replica, finalLength: number) {
    if (finalLength <= replica.finalLength) return;
    replica.finalLength = finalLength;
    for (const listener of replica.listeners) listener();
  }

  #appoint({ circle }: Process) {
    const { roster, witnesses } = circle!;
    if (roster.version <= this.#version) return;
    const staying = witnesses.filter((id) => !roster.leaver || id !== toHex(roster.leaver));
    this.#version = roster.version;
    this.#indexers = this.#world.machines.filter(({ id }) => staying.includes(id));
  }
}
