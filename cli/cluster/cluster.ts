import { setTimeout as delay } from 'node:timers/promises';
import type { CircleStatus } from '../../core/coordination/status.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { formatHostPort } from '../../core/node/network.ts';
import type { Logger } from '../../core/node/node.ts';
import type { Bootstrap } from '../../core/node/swarm/index.ts';
import type { Role } from '../../core/protocol/roster.ts';
import type { Config } from '../../sdk/config.ts';
import { Client } from '../client.ts';
import type { Process, ServeOptions } from '../commands/serve.ts';
import { Child } from './child.ts';
import { layOut, type Place, placesIn } from './layout.ts';

const LOOPBACK = '127.0.0.1';
const FORMING_DEADLINE_MS = 180_000;
const POLL_MS = 100;
const STOP_MARGIN_MS = 10_000;

interface Plan {
  root: string;
  config: Config;
  options: ServeOptions;
  log: Logger;
  bootstrap: Bootstrap;
  places: Place[];
}

/** A whole circle on loopback, one process to a member. The bootstrap node is in this one. */
export class Cluster {
  readonly #plan: Plan;
  readonly #children: { role: Role; child: Child }[] = [];
  #isClosing = false;

  private constructor(plan: Plan) {
    this.#plan = plan;
  }

  static async open(root: string, config: Config, options: ServeOptions, log: Logger): Promise<Cluster> {
    const { startBootstrap } = await import('../../core/node/swarm/index.ts');
    const on = (port: number): Promise<Bootstrap> =>
      startBootstrap({ network: 'private', host: LOOPBACK, port });
    const lastPort = (await placesIn(root))[0]?.membership.bootstrap[0]?.port;
    const bootstrap = await on(lastPort ?? 0).catch(() => on(0));
    try {
      return new Cluster({
        root,
        config,
        options,
        log,
        bootstrap,
        places: await layOut(root, bootstrap.address),
      });
    } catch (error) {
      await bootstrap.close();
      throw error;
    }
  }

  /** Resolves once every member that it started is ready to play its part. */
  async start(signal: AbortSignal): Promise<Process[]> {
    const deadline = AbortSignal.timeout(FORMING_DEADLINE_MS);
    const late = new Promise<never>((_, reject) => {
      const error = new FreeholdError(
        'TIMED_OUT',
        'The cluster did not form. Its log says what it waited for.',
      );
      for (const each of [deadline, signal]) each.addEventListener('abort', () => reject(error));
    });
    const form = async (): Promise<Process[]> => {
      const processes = (
        await Promise.all(this.#plan.places.map((place, index) => this.#launch(place, index)))
      ).flat();
      const executors = processes.filter(({ role }) => role === 'executor');
      for (const { data } of executors) {
        const sees = ({ members }: CircleStatus): boolean =>
          processes.every(({ name }) => members.some((member) => member.name === name && member.ready));
        while (!sees(await new Client({ data }).call('/v1/status')))
          await delay(POLL_MS, undefined, { signal });
      }
      return processes;
    };
    return Promise.race([form(), late]);
  }

  /** Executors go first, since their last steps need the witnesses. */
  async close(): Promise<void> {
    this.#isClosing = true;
    const patienceMs = this.#plan.config.executor.drain_seconds * 1000 + STOP_MARGIN_MS;
    for (const wave of ['executor', 'witness']) {
      const stopping = this.#children.filter(({ role }) => role === wave);
      await Promise.all(stopping.map(({ child }) => child.stop(patienceMs)));
    }
    await this.#plan.bootstrap.close();
  }

  #launch({ data, membership: { name, role } }: Place, index: number): Promise<Process[]> {
    const { config, options, log, bootstrap } = this.#plan;
    // A port in the config goes to the first executor, and the others take any.
    const isFirst = index === 0;
    const env = {
      ...process.env,
      FREEHOLD_NAME: name,
      FREEHOLD_SWARM_BOOTSTRAP: formatHostPort(bootstrap.address),
      FREEHOLD_SWARM_HOST: LOOPBACK,
      FREEHOLD_SWARM_PORT: '0',
      ...(!isFirst && config.blobs.port !== undefined && { FREEHOLD_BLOBS_PORT: '0' }),
    };
    const args = [role, '--data', data, '--port', String(isFirst ? config.executor.port : 0)];
    if (options.config) args.push('--config', options.config);
    if (role === 'executor')
      args.push('--host', config.executor.host, ...(options.reindex ? ['--reindex'] : []));
    const child = new Child(args, { env });
    this.#children.push({ role, child });
    void child.ended.then(
      (how) => this.#isClosing || log.warn(`${name} has ended (${how}), and stays dead.`),
    );
    return child.ready;
  }
}
