import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { foundCircle, joinCircle, readEnrolled } from '../../cli/enrolment.ts';
import { serveFirstAdmission } from '../../core/coordination/joining.ts';
import { takeSeat } from '../../core/coordination/seat.ts';
import { statusOf } from '../../core/coordination/status.ts';
import { createInvite } from '../../core/keys/membership.ts';
import { type Node, openNode } from '../../core/node/node.ts';
import { type Bootstrap, startBootstrap } from '../../core/node/swarm/index.ts';
import type { Role } from '../../core/protocol/roster.ts';
import { voteWhileAlone } from '../../roles/executor/circle/sole-vote.ts';
import { start as startWitness } from '../../roles/witness/index.ts';
import { configFile } from '../../sdk/config.ts';
import { until } from './terminal.ts';

export const quietConfig = (tables: object = {}) =>
  configFile.parse({ log_level: process.env.FREEHOLD_LOG_LEVEL ?? 'silent', min_free_mb: 0, ...tables });

/** Real members over a real swarm, but all in this process, which makes it several times cheaper than a RealCircle. */
export class LocalCircle {
  readonly root = mkdtempSync(join(tmpdir(), 'freehold-test-'));
  readonly #nodes = new Map<string, Node>();
  #bootstrap: Bootstrap | undefined;

  /** Prepares the directory of the first executor, which is called `founder`. */
  async found() {
    this.#bootstrap = await startBootstrap({ network: 'private', host: '127.0.0.1', port: 0 });
    const wanted = { name: 'founder', liveness: 'lan' as const, bootstrap: [this.#bootstrap.address] };
    await foundCircle(join(this.root, 'founder'), wanted);
    return this;
  }

  async enrol(role: Role, name: string) {
    const { keys, membership } = await readEnrolled(join(this.root, 'founder'));
    const invite = createInvite(keys, membership, { role, expiresAtMs: Date.now() + 3_600_000 });
    await joinCircle(join(this.root, name), invite, name);
  }

  /** A node on the directory of this name, for any role. */
  async node(name: string) {
    const node = await openNode(join(this.root, name), quietConfig(), name);
    this.#nodes.set(name, node);
    return node;
  }

  /** An executor's seat with no executor in it, for a test that speaks the protocol itself. */
  async seat(name: string) {
    const seat = await takeSeat(await this.node(name), 'executor', quietConfig());
    serveFirstAdmission(seat.circle);
    await voteWhileAlone(seat);
    seat.circle.serve('ping', () => ({ isReady: true, generation: null }));
    return seat;
  }

  async witness(name: string) {
    return startWitness(await this.node(name), quietConfig());
  }

  /** Resolves once the member whose circle is given sees them ready. */
  async addWitnesses(circle: Parameters<typeof statusOf>[0], ...names: string[]) {
    for (const name of names) await this.enrol('witness', name);
    await Promise.all(names.map((name) => this.witness(name)));
    await until(async () => {
      const { members } = await statusOf(circle);
      return names.every((name) => members.some((each) => each.name === name && each.ready));
    });
  }

  async stop(name: string) {
    await this.#nodes.get(name)?.close();
    this.#nodes.delete(name);
  }

  async close() {
    await Promise.all([...this.#nodes.keys()].map((name) => this.stop(name)));
    await this.#bootstrap?.close();
    rmSync(this.root, { recursive: true, force: true, maxRetries: 5 });
  }
}
