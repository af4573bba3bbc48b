import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import type { CircleStatus } from '../../core/coordination/status.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { formatHostPort } from '../../core/node/network.ts';
import type { Logger } from '../../core/node/node.ts';
import type { Bootstrap } from '../../core/node/swarm/index.ts';
import type { VendorRole } from '../../core/protocol/engagement.ts';
import type { Role } from '../../core/protocol/roster.ts';
import type { Config } from '../../sdk/config.ts';
import { Client } from '../client.ts';
import type { Process, ServeOptions } from '../commands/serve.ts';
import { DEV_VENDORS, type DevVendor, engageVendors, withdrawSecrets } from '../dev-vendors.ts';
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

/** A whole circle and its vendors on loopback, one process to each. The bootstrap node is in this one. */
export class Cluster {
  readonly #plan: Plan;
  readonly #children: { role: Role | VendorRole; child: Child }[] = [];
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
      const { root, config, places } = this.#plan;
      const withSecrets = withdrawSecrets(config);
      const [members, vendors] = await Promise.all([
        Promise.all(places.map((place, index) => this.#launchMember(place, index))),
        Promise.all(DEV_VENDORS.flatMap((vendor) => this.#launchVendor(vendor, withSecrets))),
      ]);
      const executors = members.filter(({ role }) => role === 'executor');
      for (const { data } of executors) {
        const sees = (seen: CircleStatus): boolean =>
          members.every(({ name }) => seen.members.some((member) => member.name === name && member.ready));
        while (!sees(await new Client({ data }).call('/v1/status')))
          await delay(POLL_MS, undefined, { signal });
      }
      await engageVendors(vendors, new Client({ data: root }), config);
      return [...members, ...vendors];
    };
    return Promise.race([form(), late]);
  }

  /** Executors go first, since their last steps need the witnesses and the gateway. */
  async close(): Promise<void> {
    this.#isClosing = true;
    const patienceMs = this.#plan.config.executor.drain_seconds * 1000 + STOP_MARGIN_MS;
    for (const isFirstWave of [true, false]) {
      const stopping = this.#children.filter(({ role }) => (role === 'executor') === isFirstWave);
      await Promise.all(stopping.map(({ child }) => child.stop(patienceMs)));
    }
    await this.#plan.bootstrap.close();
  }

  get #swarmEnv(): NodeJS.ProcessEnv {
    const bootstrap = formatHostPort(this.#plan.bootstrap.address);
    return { FREEHOLD_SWARM_BOOTSTRAP: bootstrap, FREEHOLD_SWARM_HOST: LOOPBACK, FREEHOLD_SWARM_PORT: '0' };
  }

  #launchMember({ data, membership: { name, role } }: Place, index: number): Promise<Process> {
    const { config, options } = this.#plan;
    // A port in the config goes to the first executor, and the others take any.
    const isFirst = index === 0;
    const env = {
      ...process.env,
      ...this.#swarmEnv,
      ...(!isFirst && config.blobs.port !== undefined && { FREEHOLD_BLOBS_PORT: '0' }),
    };
    const args = ['--data', data];
    if (role !== 'indexer') args.push('--port', String(isFirst ? config.executor.port : 0));
    if (role === 'executor') args.push('--host', config.executor.host);
    if (role !== 'witness' && options.reindex) args.push('--reindex');
    return this.#launch(name, role, args, env);
  }

  /** A port in the config goes to the first of its processes. */
  #launchVendor({ role, names }: DevVendor, withSecrets: NodeJS.ProcessEnv): Promise<Process>[] {
    return names.map((name, index) => {
      const args = ['--data', join(this.#plan.root, name), ...(index > 0 ? ['--port', '0'] : [])];
      return this.#launch(name, role, args, {
        ...(role === 'gateway' ? withSecrets : process.env),
        ...this.#swarmEnv,
      });
    });
  }

  async #launch(
    name: string,
    role: Role | VendorRole,
    args: string[],
    env: NodeJS.ProcessEnv,
  ): Promise<Process> {
    const { options, log } = this.#plan;
    const config = options.config ? ['--config', options.config] : [];
    const child = new Child([role, ...args, ...config], { env: { ...env, FREEHOLD_NAME: name } });
    this.#children.push({ role, child });
    void child.ended.then(
      (how) => this.#isClosing || log.warn(`${name} has ended (${how}), and stays dead.`),
    );
    return (await child.ready)[0] as Process;
  }
}
