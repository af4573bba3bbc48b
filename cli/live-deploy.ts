import { once } from 'node:events';
import { join, sep } from 'node:path';
import { type FSWatcher, watch } from 'chokidar';
import { buildApp } from '../core/engine/build/build-app.ts';
import { fingerprintSources, readFreshStamp, writeStamp } from '../core/engine/build/build-stamp.ts';
import { isSkipped, isSourceFile } from '../core/engine/build/sources.ts';
import { FreeholdError, messageOf } from '../core/node/errors.ts';
import type { Logger } from '../core/node/node.ts';
import { Rounds } from '../core/node/rounds.ts';
import type { Deployed } from '../roles/executor/api/server.ts';

/** An editor's save is often several writes. */
const SETTLE_MS = 100;

interface Surroundings {
  /** The data directory, which is never watched. */
  data: string;
  log: Logger;
  closing: AbortSignal;
}

interface Executor {
  current(): Promise<Deployed | undefined>;
  deploy(packed: Uint8Array): Promise<Deployed>;
}

/** Keeps an executor's current bundle in step with an app's folder. A broken edit leaves the last bundle in place. */
export class LiveDeploy {
  readonly #dev: Surroundings;
  readonly #executor: Executor;
  readonly #app: string;
  readonly #builds = new Rounds(() => this.#build());
  #inputs = new Set<string>();
  #isBroken = false;
  #watcher: FSWatcher | undefined;
  #timer: NodeJS.Timeout | undefined;

  constructor(dev: Surroundings, executor: Executor, app: string) {
    this.#dev = dev;
    this.#executor = executor;
    this.#app = app;
  }

  /** Resolves once the app as it stands is deployed. */
  async begin(): Promise<void> {
    const { data, log, closing } = this.#dev;
    const ignored = (path: string): boolean =>
      path === data || (isSkipped(this.#app, path) && !this.#inputs.has(path));
    this.#watcher = watch(this.#app, { ignored, ignoreInitial: true, ignorePermissionErrors: true })
      .on('all', (_event, path) => this.#changed(path))
      .on('error', (error) => log.warn(`Changes may go unnoticed: ${messageOf(error)}`));
    await once(this.#watcher, 'ready', { signal: closing }).catch(() => undefined);
    await this.#builds.request();
  }

  async close(): Promise<void> {
    await this.#watcher?.close();
    clearTimeout(this.#timer);
    await this.#builds.latest.catch(() => undefined);
  }

  #changed(path: string): void {
    // Other files, such as those that steps write, matter only if the app imports them.
    // What a broken build imports is not known, and may be the very file that has now appeared.
    const mayBeImported = this.#inputs.has(path) || (this.#isBroken && path.endsWith('.json'));
    if (!isSourceFile(path) && !mayBeImported) return;
    const report = (thrown: unknown): void => {
      const { code, message } = FreeholdError.from(thrown);
      if (!this.#dev.closing.aborted) this.#dev.log.error({ code }, message);
    };
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => void this.#builds.request().catch(report), SETTLE_MS);
  }

  async #build(): Promise<void> {
    const stampPath = join(this.#dev.data, 'last-build.json');
    const startedAtMs = Date.now();
    const sources = await fingerprintSources(this.#app);
    const stamp = await readFreshStamp(stampPath, sources);
    if (stamp && stamp.deploymentId === (await this.#executor.current())?.deploymentId)
      return this.#follow(stamp.inputs);
    this.#isBroken = true;
    const { packed, inputs } = await buildApp(this.#app, this.#dev.closing);
    this.#follow(inputs);
    const { deploymentId } = await this.#executor.deploy(packed);
    this.#isBroken = false;
    await writeStamp(stampPath, { deploymentId, sources, inputs }, startedAtMs);
  }

  /** Also watches what the app imports from beyond its folder or from a skipped one, packages apart. */
  #follow(inputs: string[]): void {
    const added = inputs.filter((input) => !this.#inputs.has(input) && isSkipped(this.#app, input));
    this.#inputs = new Set(inputs);
    // Adding to a watcher that has been closed would open it again.
    if (!this.#dev.closing.aborted)
      this.#watcher?.add(added.filter((input) => !input.split(sep).includes('node_modules')));
  }
}
